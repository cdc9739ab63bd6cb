"""`ray start` for a node that joins another host, without looking for the internet.

To learn its own address Ray connects a socket to a public name server, even when it has been told
that address. Only a Ray confined to one host does not, and such a Ray will not join.
"""

import os
import socket

CONFINEMENT = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"

if __name__ == "__main__":
    from unittest import mock

    with mock.patch.dict(os.environ, {CONFINEMENT: "1"}):  # read at import, and not passed on
        from ray.scripts.scripts import main

    own = socket.gethostbyname(socket.gethostname())
    with mock.patch("ray._private.services.node_ip_address_from_perspective", return_value=own):
        main()
