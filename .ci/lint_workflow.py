"""`snakemake --lint`, less its advice to give each rule an environment of its own."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

snakefile = Path(__file__).resolve().parent.parent / "Snakefile"
with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-m", "snakemake", "--lint", "--snakefile", snakefile]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
output = done.stdout + done.stderr
findings = re.findall(r"^\s+\* (.*)", output, re.MULTILINE)
if any("conda environment" not in each for each in findings) or (done.returncode and not findings):
    sys.exit(output)
