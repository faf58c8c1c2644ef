"""What people look at: tables, charts, the diagram, the HTML report and the live page.

Python decides what is shown, as blocks. The browser only draws them, and sets every name as text.
"""
