"""The program that probbbc starts for a Python object. Usage: _relay.py SOCKET

It hands its standard input and output to the process that holds the object, and stays until that process
hangs up. Requests therefore go straight to the object, and nothing that the object prints can get between.
"""

import os
import socket
import sys

if __name__ == "__main__":
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(sys.argv[1])
        socket.send_fds(connection, [b"."], [0, 1])
        os.close(0)
        os.close(1)
        connection.recv(1)
