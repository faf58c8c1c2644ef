"""Equipment that does not speak gridtick's messages: meters on their own topics, VILLASnode and Modbus TCP.

The gateway translates for them to and from the site's ordinary topics, so nothing else needs to know of them.
"""
