"""Asks the health and reflection services, with no code generated for probbbc. Prints its methods."""

import sys

import grpc
from google.protobuf import descriptor_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

SERVICE = "probbbc.v1.RunService"
channel = grpc.insecure_channel(sys.argv[1])
for service in ("", SERVICE):
    answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
    assert answer.status == answer.SERVING


def reflect(token, **question):
    stub = reflection_pb2_grpc.ServerReflectionStub(channel)
    questions = iter([reflection_pb2.ServerReflectionRequest(**question)])
    return next(stub.ServerReflectionInfo(questions, metadata=[("authorization", f"Bearer {token}")]))


try:
    reflect("wrong", list_services="")
    sys.exit("a wrong token was let in")
except grpc.RpcError as error:
    assert error.code() == grpc.StatusCode.UNAUTHENTICATED

names = [service.name for service in reflect(sys.argv[2], list_services="").list_services_response.service]
assert SERVICE in names and "grpc.health.v1.Health" in names
files = reflect(sys.argv[2], file_containing_symbol=SERVICE).file_descriptor_response.file_descriptor_proto
file = descriptor_pb2.FileDescriptorProto.FromString(files[0])
for name in file.dependency:
    assert reflect(sys.argv[2], file_by_filename=name).HasField("file_descriptor_response")
print(*(method.name for method in file.service[0].method))
