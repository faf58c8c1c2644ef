"""Equipment that does not speak gridtick's messages: meters on their own topics, VILLASnode and Modbus TCP.

The translator turns what they send into samples of the site's ordinary topics, with no I/O. The gateway hands those to
the daemon, shows them on the broker, and takes set points back to the devices.
"""
