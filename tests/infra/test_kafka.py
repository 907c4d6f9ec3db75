import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from infra import jars
from infra.errors import InfraError
from infra.kafka import Kafka
from infra.network import HOST, free_port, is_listening

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(
    bool(jars.missing("kafka")) and not os.environ.get("CI"), reason=jars.missing("kafka") or ""
)


def read(count, **settings):
    consumer = KafkaConsumer("t", auto_offset_reset="earliest", consumer_timeout_ms=60_000, **settings)
    try:
        return [next(consumer).value for _ in range(count)]
    finally:
        consumer.close()


def test_transactions_groups_and_tls_work_and_the_data_survives_a_kill(tmp_path):
    with Kafka(tmp_path, secure=True) as kafka:
        admin = KafkaAdminClient(bootstrap_servers=kafka.address)
        admin.create_topics({"t": {"num_partitions": 1, "replication_factor": 1}})
        admin.close()
        producer = KafkaProducer(bootstrap_servers=kafka.address, transactional_id="x")
        producer.init_transactions()
        for value, end in (b"aborted", producer.abort_transaction), (b"kept", producer.commit_transaction):
            producer.begin_transaction()
            producer.send("t", value).get(60)
            end()
        producer.close()
        assert read(1, bootstrap_servers=kafka.address, group_id="g", isolation_level="read_committed") == [b"kept"]

        kafka.kill()
        kafka.start()
        login = {
            "security_protocol": "SASL_SSL",
            "sasl_mechanism": "PLAIN",
            "sasl_plain_username": kafka.username,
            "sasl_plain_password": kafka.password,
            "ssl_cafile": str(kafka.ca_file),
        }
        assert read(2, bootstrap_servers=kafka.secure_address, **login) == [b"aborted", b"kept"]
        consumer = KafkaConsumer(bootstrap_servers=kafka.address, group_id="g")
        assert consumer.committed(TopicPartition("t", 0))
        consumer.close()


def test_a_bad_setting_is_reported(tmp_path):
    with pytest.raises(InfraError, match=r"num\.partitions"):
        Kafka(tmp_path, properties={"num.partitions": "many"}).start()


def test_a_port_in_use_is_reported(tmp_path):
    with socket.create_server((HOST, 0)) as taken, pytest.raises(InfraError, match="choose another port"):
        Kafka(tmp_path, taken.getsockname()[1]).start()


def test_the_command_serves_until_sigterm(tmp_path):
    port = free_port()
    command = [sys.executable, "-m", "infra.kafka", f"--port={port}", f"--dir={tmp_path}"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert f"kafka://{HOST}:{port}" in server.stdout.readline()
            assert is_listening(port)
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 0
    assert not is_listening(port)
