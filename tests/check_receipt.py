"""Checks a receipt's signatures as an AITBC client does, with none of Troupe's code."""

import hashlib
import json
import sys
from pathlib import Path

from nacl.signing import VerifyKey

receipt = json.loads(Path(sys.argv[1]).read_text())
signed = hashlib.sha256(json.dumps(receipt["payload"], sort_keys=True, separators=(",", ":")).encode()).digest()
signatures = [receipt["signature"], *receipt["countersignatures"]]
for entry in signatures:
    VerifyKey(bytes.fromhex(entry["public_key"])).verify(signed, bytes.fromhex(entry["sig"]))
print(len(signatures), "signatures hold")
