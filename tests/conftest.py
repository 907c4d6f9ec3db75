import gc
import os
import uuid

import pytest

from infra import jars
from infra.flink import Flink
from infra.kafka import Kafka
from infra.network import is_isolated
from tests.brokers import Topic
from tests.browser import chromium, chromium_path
from tests.site import FEW, LINES
from tests.support import run, write


def pytest_collection_modifyitems(items):
    """The tests that take longest start first, so that the workers end together."""
    items.sort(key=lambda item: (item.path.name != "test_flink.py", item.path.parent.name != "pipelines"))
    gc.freeze()


def unavailable(reason):
    """Where the servers are meant to run, their absence must not pass for success."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def log(tmp_path_factory):
    return write(tmp_path_factory.mktemp("log") / "access.log", LINES)


@pytest.fixture(scope="session")
def expected(log):
    """The folder of a plain run over `log`."""
    run(log, "--out", log.parent / "out")
    return log.parent / "out"


@pytest.fixture(scope="session")
def narrow(log):
    """The same with `FEW` sections."""
    run(log, "--out", log.parent / "narrow", FEW)
    return log.parent / "narrow"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """It ends with its module, since even an idle one takes a twentieth of a core."""
    if reason := jars.missing():
        unavailable(reason)
    with Kafka(tmp_path_factory.mktemp("kafka"), secure=True) as kafka:
        yield kafka


@pytest.fixture(scope="module")
def browser():
    if not chromium_path():
        unavailable("the page's tests need Chromium on the PATH")
    with chromium() as started:
        yield started


@pytest.fixture
def topic(broker):
    with Topic(broker.address, f"t{uuid.uuid4().hex[:8]}") as made:
        yield made


@pytest.fixture(scope="module")
def flink(tmp_path_factory, broker):
    if not is_isolated():
        unavailable("Beam's job server listens on every interface, so Flink runs only under infra/isolated")
    with Flink(tmp_path_factory.mktemp("flink"), brief=True) as cluster:
        yield cluster
