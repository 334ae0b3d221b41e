"""Serves a model with llama.cpp on loopback, and prints its URL as JSON. Arguments: the model, and an API key."""

import json
import signal
import sys

import xllamacpp

params = xllamacpp.CommonParams()
params.model.path = sys.argv[1]
params.api_keys = sys.argv[2:]
params.hostnames = ["127.0.0.1"]
params.port = 0
params.n_ctx = 1024
params.n_parallel = 1
params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
params.endpoint_metrics = True
server = xllamacpp.Server(params)
print(json.dumps({"url": server.listening_address}), flush=True)
signal.pause()
