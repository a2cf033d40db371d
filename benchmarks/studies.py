"""The tests marked `study`, which measure quality at full size. Their assertions are the targets."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from common import Target

ROOT = Path(__file__).parents[1]


def run(folder):
    report = folder.resolve() / "studies.xml"
    report.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", "-m", "study", "-q", "-rP", f"--junitxml={report}"]
    subprocess.run(command, cwd=ROOT)
    # A test that has passed has no child element. Any other has "failure", "error" or "skipped".
    return [
        Target(test.get("name"), test[0].tag if len(test) else "passed", not len(test))
        for test in ElementTree.parse(report).iter("testcase")
    ]
