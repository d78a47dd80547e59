"""Corrupts every node of a local cluster, then sends a message across it."""

import json
from pathlib import Path

import grpc

messaging, messaging_grpc = grpc.protos_and_services("snaptree/v1/messaging.proto")
admin, admin_grpc = grpc.protos_and_services("snaptree/v1/admin.proto")
nodes = json.loads(Path(".snaptree/cluster.json").read_text())["nodes"]

for seed, node in enumerate(nodes.values()):
    stub = admin_grpc.AdminStub(grpc.insecure_channel(node["admin_address"]))
    stub.Corrupt(admin.CorruptRequest(seed=seed, hold_routes_ms=500, channel="ghosts"))

n3 = messaging_grpc.MessagingStub(grpc.insecure_channel(nodes["n3"]["address"]))
n3.Send(messaging.SendRequest(destination="n6", payload=b"hello"))

n6 = messaging_grpc.MessagingStub(grpc.insecure_channel(nodes["n6"]["address"]))
for batch in n6.Receive(messaging.ReceiveRequest(limit=1)):
    for message in batch.messages:
        print(f"{message.source} says {message.payload.decode()}")
        n6.Ack(messaging.AckRequest(receipts=[message.receipt]))
