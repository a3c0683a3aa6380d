"""A grpcio client for the interop tests, set up through TARGET, API_KEY and, for TLS, CA_FILE."""

# These packages ship no types, and only `make interop` installs them.
# mypy: disable-error-code="import-not-found, import-untyped"

import os
import sys
import time
from pathlib import Path

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

SERVICE = "tyler.v1.AllowlistService"
# Longer than the server waits for a connection's first request.
IDLE_SECONDS = 12
# Far more pings than a Go agent's one in 30 seconds.
OPTIONS = [
    ("grpc.keepalive_time_ms", 1000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]


def connect() -> grpc.Channel:
    target = os.environ["TARGET"]
    if authority := os.environ.get("CA_FILE"):
        trust = grpc.ssl_channel_credentials(Path(authority).read_bytes())
        return grpc.secure_channel(target, trust, OPTIONS)
    return grpc.insecure_channel(target, OPTIONS)


def open_stream(channel: grpc.Channel) -> grpc.Call:
    sys.path.append(str(Path(__file__).resolve().parents[3] / "spec/proto"))
    messages, services = grpc.protos_and_services("tyler/v1/allowlist.proto")
    return services.AllowlistServiceStub(channel).Subscribe(
        messages.SubscribeRequest(client_version="interop"),
        metadata=[("authorization", f"Bearer {os.environ['API_KEY']}")],
    )


def subscribe(channel: grpc.Channel) -> None:
    """Prints each message, then how the stream ended."""
    try:
        for snapshot in open_stream(channel):
            ips, cidrs = ",".join(snapshot.ips), ",".join(snapshot.cidrs)
            print(f"ips={ips} cidrs={cidrs}", flush=True)
    except grpc.RpcError as error:
        print(f"{error.code().name}: {error.details()}")


def idle(channel: grpc.Channel) -> None:
    """Prints each state that the connection is in after its stream has gone."""
    stream = open_stream(channel)
    next(stream)
    stream.cancel()
    channel.subscribe(lambda state: print(state.name, flush=True))
    time.sleep(IDLE_SECONDS)


def describe(channel: grpc.Channel) -> None:
    """Prints the service's health, and its reply's fields as reflection tells them."""
    request = health_pb2.HealthCheckRequest(service=SERVICE)
    health = health_pb2_grpc.HealthStub(channel).Check(request)
    print(health.ServingStatus.Name(health.status))
    pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    method = pool.FindServiceByName(SERVICE).methods_by_name["Subscribe"]
    for field in method.output_type.fields:
        print(field.number, field.name)


if __name__ == "__main__":
    with connect() as connection:
        {"subscribe": subscribe, "idle": idle, "describe": describe}[sys.argv[1]](connection)
