"""Writes the message classes to the folder given. Run it through clients/python/stubs."""

import subprocess
import sys
import tempfile
from pathlib import Path

PROTO_ROOT = Path(__file__).resolve().parents[2] / "proto"

# A pool and a module name of their own let an application load its stubs of the same file.
EDITS = {
    "_descriptor_pool.Default()": "_descriptor_pool.DescriptorPool()",
    "'txcoord.v1.transaction_pb2'": "'txcoord._proto.transaction_pb2'",
}


def generate(destination: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO_ROOT}"]
        outputs = [f"--python_out={scratch}", f"--pyi_out={scratch}"]
        subprocess.run([*protoc, *outputs, "txcoord/v1/transaction.proto"], check=True)
        made = Path(scratch, "txcoord/v1")
        code = (made / "transaction_pb2.py").read_text()
        for old, new in EDITS.items():
            if code.count(old) != 1:
                sys.exit(f"error: the generated code should hold {old} once")
            code = code.replace(old, new)
        (destination / "transaction_pb2.py").write_text(code)
        (destination / "transaction_pb2.pyi").write_text((made / "transaction_pb2.pyi").read_text())


if __name__ == "__main__":
    generate(Path(sys.argv[1]))
