"""Fetches /metrics over TLS, reads it with Prometheus's own parser, and prints the samples as JSON."""

import http.client
import json
import ssl
import sys

from prometheus_client.parser import text_string_to_metric_families

address, host, token = sys.argv[1:]
context = ssl.create_default_context(cafile="lab.pem")
context.set_alpn_protocols(["http/1.1"])
connection = http.client.HTTPSConnection(address, context=context)
connection.request("GET", "/metrics", headers={"Host": host, "Authorization": f"Bearer {token}"})
response = connection.getresponse()
text = response.read().decode()
families = list(text_string_to_metric_families(text)) if response.status == 200 else []
samples = {
    " ".join([sample.name, *(value for _, value in sorted(sample.labels.items()))]): sample.value
    for family in families
    for sample in family.samples
}
types = {family.samples[0].name: family.type for family in families if family.documentation}
print(json.dumps({"status": response.status, "samples": samples, "types": types}))
