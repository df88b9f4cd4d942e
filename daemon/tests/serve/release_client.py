"""Makes every call of the first release, with code generated from a released .proto."""

import json
import sys

import grpc
from probbbc.v1 import probbbc_pb2 as api
from probbbc.v1.probbbc_pb2_grpc import RunServiceStub

daemon = RunServiceStub(grpc.insecure_channel(sys.argv[1]))
SPEC = "property = 'P<=0.1 [ F<=3 crash ]'\n[search]\nseed = 1\nmax_steps = 4000\n"


def start(target, request_id=""):
    return daemon.StartRun(api.StartRunRequest(spec=SPEC, target=target, request_id=request_id)).run


queued = start("held", "job 1")
assert (queued.state, start("held", "job 1").id) == (api.RUN_STATE_QUEUED, queued.id)
assert daemon.PauseRun(api.PauseRunRequest(id=queued.id)).run.state == api.RUN_STATE_PAUSED
assert daemon.ResumeRun(api.ResumeRunRequest(id=queued.id)).run.state == api.RUN_STATE_QUEUED
assert daemon.CancelRun(api.CancelRunRequest(id=queued.id)).run.exit_code == 130
daemon.DeleteRun(api.DeleteRunRequest(id=queued.id))

run = list(daemon.WatchRun(api.WatchRunRequest(id=start("rack").id)))[-1].run
assert (run.state, run.exit_code, run.result.verdict) == (api.RUN_STATE_FINISHED, 1, api.VERDICT_FAIL)
assert daemon.GetRun(api.GetRunRequest(id=run.id)).run == run
assert "result.json" in [file.name for file in daemon.ListFiles(api.ListFilesRequest(id=run.id)).files]
parts = daemon.DownloadFile(api.DownloadFileRequest(id=run.id, name="result.json"))
assert json.loads(b"".join(part.chunk for part in parts)) == json.loads(run.result.json)

for listed in daemon.ListRuns(api.ListRunsRequest()).runs:
    print(listed.target, api.RunState.Name(listed.state))
for target in daemon.ListTargets(api.ListTargetsRequest()).targets:
    print(target.name, api.Health.Name(target.health))
