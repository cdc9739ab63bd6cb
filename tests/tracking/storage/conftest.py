import fsspec
import pytest

from tests.cluster.services import S3


@pytest.fixture(scope="module")
def s3():
    with S3() as server, pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment.items():
            patch.setenv(name, value)
        yield server
    fsspec.get_filesystem_class("s3").clear_instance_cache()  # or plain xarray would still ask it
