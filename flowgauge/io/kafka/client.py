"""All use of kafka-python, with its failures turned into messages that name the cause."""

import difflib
import itertools
import logging
import re
import ssl
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import kafka
from kafka import errors
from kafka.partitioner import murmur2

from flowgauge.errors import InputError, ServiceError
from flowgauge.io.kafka.address import Address
from flowgauge.io.kafka.security import client_options

BROKER_TIMEOUT = 120
"""Seconds for which a run that has started waits for a broker to come back."""
_CONNECT_MS = 10_000
_IN_FLIGHT = 20_000
_ENDED_AFTER_GREETING = re.compile(r"node_id=bootstrap\S* broker_version=\([^>]*>: connection lost: .*?(\w+error)")
"""The error that ended a first connection to a broker which had told its version."""

# At debug level this logger prints its settings, passwords included.
logging.getLogger("kafka.admin.client").setLevel(logging.WARNING)


class _WarningLog(logging.Handler):
    """kafka-python reports a failed handshake only in its log, and then times out."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text = (self.text + record.getMessage())[-10_000:]

    def remedy(self, error: Exception, with_login: bool) -> str:
        text = f"{self.text} {error!r}".lower()
        if "certificate" in text or isinstance(error, ssl.SSLError):
            return "a TLS certificate or key was not accepted; check the ssl settings"
        if "illegalsaslstate" in text:
            return "it takes no SASL login on this port; check the port and security.protocol"
        # A broker hangs up as it refuses, and kafka-python drops an answer that it reads together with the end.
        endings = _ENDED_AFTER_GREETING.findall(text)
        if any("timeout" not in ending and "timedout" not in ending for ending in endings):
            if with_login:
                return "it refused the SASL login; check the mechanism, user name and password"
            return "it answered and hung up, as it does when it needs a SASL login; give one with --kafka-config"
        if endings:
            return "it answered, but too slowly; check the network and the broker's load"
        return "no broker answered; check the address, and whether it needs TLS or SASL (--kafka-config)"


def _connect(kind: Any, address: Address, **options: Any) -> Any:
    options |= {"client_id": "flowgauge", **client_options(address.config)}
    logger, warnings = logging.getLogger("kafka"), _WarningLog()
    logger.addHandler(warnings)
    try:
        return kind(
            bootstrap_servers=address.servers.split(","),
            bootstrap_timeout_ms=_CONNECT_MS,
            reconnect_backoff_max_ms=1000,
            **options,
        )
    except (errors.KafkaError, OSError) as error:
        remedy = warnings.remedy(error, with_login=options.get("security_protocol", "").startswith("SASL"))
        raise InputError(f"cannot connect to Kafka at {address.servers}: {remedy}") from None
    finally:
        logger.removeHandler(warnings)


@contextmanager
def _translating_errors(address: Address, doing: str) -> Iterator[None]:
    try:
        yield
    except errors.OffsetOutOfRangeError:
        raise OffsetsLostError from None
    except errors.LogTruncationError as error:
        found = error.divergent_offsets.items()
        raise OffsetsLostError({place.partition: at.offset if at else 0 for place, at in found}) from None
    except errors.AuthorizationError:
        raise InputError(f"Kafka does not allow this user to {doing} {address}; check its ACLs") from None
    except errors.KafkaError as error:
        raise ServiceError(f"cannot {doing} {address}: {error}") from None


class NoTopicError(InputError):
    """The broker has no such topic, or hides it from this user."""


class OffsetsLostError(Exception):
    """The next offset to read is outside what the topic holds, or past where its log has been `truncated`."""

    def __init__(self, truncated: Mapping[int, int] | None = None) -> None:
        self.truncated = truncated or {}


class Consumer:
    """Reads committed records from chosen offsets of one topic. `group` only receives offsets, for lag tools."""

    def __init__(self, address: Address, group: str | None) -> None:
        self._address = address
        self.headers: list[tuple[str, bytes]] = []
        """Those of the newest record of each partition in the last poll."""
        self._client = _connect(
            kafka.KafkaConsumer,
            address,
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            allow_auto_create_topics=False,
            isolation_level="read_committed",
            max_poll_records=20_000,
            fetch_max_wait_ms=50,
            metadata_max_age_ms=2000,
            metrics_enabled=False,
        )
        if not self.partitions():
            near = difflib.get_close_matches(address.name, self._client.topics(), 1)
            self.close()
            remedy = f"did you mean {near[0]}?" if near else "create it, or check its name and this user's ACLs"
            raise NoTopicError(f"there is no topic {address.name} at {address.servers}; {remedy}")

    def _topic_partition(self, partition: int) -> Any:
        return kafka.TopicPartition(self._address.name, partition)

    def partitions(self) -> list[int]:
        """As of two seconds ago, at most."""
        with _translating_errors(self._address, "read"):
            return sorted(self._client.partitions_for_topic(self._address.name))

    def topic_id(self) -> str:
        """As of two seconds ago, at most. Brokers before Kafka 2.8 have none."""
        return str(self._client._cluster.topic_id(self._address.name) or "")

    def _offsets(self, ask: Any, partitions: Iterable[int], seconds: float) -> dict[int, int]:
        with _translating_errors(self._address, "read"):
            found = ask([self._topic_partition(partition) for partition in partitions], timeout_ms=seconds * 1000)
        return {assigned.partition: offset for assigned, offset in found.items()}

    def firsts(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(self._client.beginning_offsets, partitions, BROKER_TIMEOUT)

    def ends(self, partitions: Iterable[int], seconds: float = BROKER_TIMEOUT) -> dict[int, int]:
        """The offset after each partition's last committed record."""
        return self._offsets(self._client.end_offsets, partitions, seconds)

    def offsets_at(self, partitions: Sequence[int], second: int) -> dict[int, int]:
        """Each partition's first record that Kafka stamped at that time or later, or else its end."""
        ends = self.ends(partitions)
        with _translating_errors(self._address, "read"):
            found = self._client.offsets_for_times(
                {self._topic_partition(p): max(second, 0) * 1000 for p in partitions}
            )
        return {assigned.partition: at.offset if at else ends[assigned.partition] for assigned, at in found.items()}

    def read_from(self, offsets: Mapping[int, int]) -> None:
        self._client.assign([self._topic_partition(partition) for partition in offsets])
        for partition, offset in offsets.items():
            self._client.seek(self._topic_partition(partition), offset)

    def pause(self, partition: int) -> None:
        self._client.pause(self._topic_partition(partition))

    def poll(self, seconds: float) -> dict[int, tuple[list[int], list[bytes]]]:
        """The offsets and values of new records. A null value is empty."""
        with _translating_errors(self._address, "read"):
            found = self._client.poll(seconds * 1000)
        self.headers = [header for records in found.values() for record in records[-1:] for header in record.headers]
        return {
            assigned.partition: ([record.offset for record in records], [record.value or b"" for record in records])
            for assigned, records in found.items()
        }

    def position(self, partition: int) -> int:
        """The next offset. It also moves past transaction markers and the gaps of compaction."""
        with _translating_errors(self._address, "read"):
            return int(self._client.position(self._topic_partition(partition), timeout_ms=0) or 0)

    def written(self, partition: int) -> int:
        """The offset after the last record as of the last fetch, counting those in open transactions."""
        return int(self._client.highwater(self._topic_partition(partition)) or 0)

    def commit(self, offsets: Mapping[int, int], wait: bool) -> None:
        """Nothing depends on the group's offsets, so a failure is only logged."""
        committed = {
            self._topic_partition(partition): kafka.OffsetAndMetadata(at, "", -1) for partition, at in offsets.items()
        }
        try:
            if wait:
                self._client.commit(committed, timeout_ms=_CONNECT_MS)
            else:
                self._client.commit_async(committed)
        except errors.KafkaError as error:
            logging.getLogger(__name__).warning("The group's offsets were not committed: %s", error)

    def close(self) -> None:
        self._client.close(autocommit=False, timeout_ms=1000)


def create_topics(address: Address, names: Sequence[str], partitions: int = -1) -> None:
    """Create those that are missing. By default they get the broker's number of partitions."""
    admin = _connect(kafka.KafkaAdminClient, address)
    try:
        with _translating_errors(address, "create topics for"):
            if missing := set(names) - set(admin.list_topics()):
                try:
                    admin.create_topics({name: {"num_partitions": partitions} for name in missing})
                except errors.TopicAlreadyExistsError:
                    logging.getLogger(__name__).info("Someone else has just created the topics")
    finally:
        admin.close()


@lru_cache(maxsize=1 << 18)
def _key_hash(key: bytes) -> int:
    """As the Java client hashes keys. In Python it costs more than sending, so it is remembered."""
    return int(murmur2(key)) & 0x7FFFFFFF


class Producer:
    """Sends in order and without loss: writes are idempotent, and acknowledged by all replicas."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._client = _connect(
            kafka.KafkaProducer,
            address,
            compression_type="lz4",
            batch_size=1 << 18,
            linger_ms=20,
            max_request_size=8 << 20,
            max_block_ms=BROKER_TIMEOUT * 1000,
            delivery_timeout_ms=BROKER_TIMEOUT * 1000,
            metrics_enabled=False,
        )

    def send(
        self, topic: str, messages: Iterable[tuple[bytes, bytes]], headers: Sequence[tuple[str, bytes]] = ()
    ) -> None:
        """Send keys and values, and return when the broker has them all."""
        messages, headers = iter(messages), list(headers)
        with _translating_errors(self._address, "write to"):
            partitions = len(self._client.partitions_for(topic))
            while sent := [
                self._client.send(topic, value, key, headers, _key_hash(key) % partitions)
                for key, value in itertools.islice(messages, _IN_FLIGHT)
            ]:
                self._client.flush(BROKER_TIMEOUT + 10)
                for future in sent:
                    if not future.succeeded():
                        future.get(10)

    def close(self) -> None:
        try:
            self._client.close(1)
        except errors.KafkaTimeoutError:
            logging.getLogger(__name__).warning("The producer was closed with messages unsent")
