"""Stands in for one of Ray's agents: does nothing for as long as the raylet, its parent, lives."""

import os
import time

if __name__ == "__main__":
    raylet = os.getppid()
    while os.getppid() == raylet != 1:
        time.sleep(0.5)
