"""Puts the tests' models in the folder given: MiniLM as it is published, and DistilGPT2 converted for llama.cpp."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import gguf
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors import safe_open

MINILM = "Xenova/all-MiniLM-L6-v2", "751bff37182d3f1213fa05d7196b954e230abad9"
GPT2 = "distilbert/distilgpt2", "2290a62682d06624634c1f46a6ad5be0f47f38aa"
# GPT-2 was not trained to chat, but llama.cpp needs some template to turn messages into a prompt.
CHAT_TEMPLATE = "{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}assistant:"


def convert(fetch, target):
    config = json.loads(fetch(GPT2, "config.json").read_text())
    writer = gguf.GGUFWriter(target, "gpt2")
    writer.add_block_count(config["n_layer"])
    writer.add_context_length(config["n_ctx"])
    writer.add_embedding_length(config["n_embd"])
    writer.add_feed_forward_length(4 * config["n_embd"])
    writer.add_head_count(config["n_head"])
    writer.add_layer_norm_eps(config["layer_norm_epsilon"])

    ids = json.loads(fetch(GPT2, "vocab.json").read_text(encoding="utf-8"))
    end = config["eos_token_id"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(ids, key=ids.get))
    writer.add_token_types([gguf.TokenType.CONTROL if n == end else gguf.TokenType.NORMAL for n in range(len(ids))])
    writer.add_token_merges(fetch(GPT2, "merges.txt").read_text(encoding="utf-8").splitlines()[1:])
    writer.add_bos_token_id(end)
    writer.add_eos_token_id(end)
    writer.add_chat_template(CHAT_TEMPLATE)

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, config["n_layer"])
    with safe_open(fetch(GPT2, "model.safetensors"), "np") as weights:
        # `.attn.bias` is the causal mask, not a weight.
        for name in (name for name in weights.keys() if not name.endswith(".attn.bias")):
            tensor = weights.get_tensor(name)
            if tensor.ndim == 2 and ".wpe." not in name:
                # The layers store their matrices transposed.
                tensor = np.ascontiguousarray(tensor.T if ".h." in name else tensor, dtype=np.float16)
            writer.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), tensor)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


models = Path(sys.argv[1])
models.mkdir(exist_ok=True)
with tempfile.TemporaryDirectory(dir=models) as downloads:

    def fetch(repository, name):
        return Path(hf_hub_download(repository[0], name, revision=repository[1], cache_dir=downloads))

    shutil.copyfile(fetch(MINILM, "onnx/model.onnx"), models / "minilm.onnx")
    shutil.copyfile(fetch(MINILM, "tokenizer.json"), models / "minilm-tokenizer.json")
    convert(fetch, models / "distilgpt2.gguf")
