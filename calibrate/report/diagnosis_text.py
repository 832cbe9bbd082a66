"""A diagnosis as plain text and as JSON."""

import json
import textwrap

from calibrate.analysis.diagnostics.diagnosis import Diagnosis, to_document
from calibrate.analysis.diagnostics.sensitivity import MORRIS
from calibrate.analysis.ranking.intervals import CONFIDENCE
from calibrate.report.tables import parameter_table

_WIDTH = 100


def describe(diagnosis: Diagnosis) -> str:
    table = parameter_table(diagnosis)
    cells = [table.headings, *([row[name] for name in table.headings] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    index = "Morris's mu*" if diagnosis.method == MORRIS else "Sobol's total index"
    lines = [
        f"The best fit of {diagnosis.rules} under the weights {diagnosis.weights}\n",
        *(
            textwrap.fill(finding, _WIDTH, initial_indent="- ", subsequent_indent="  ")
            for finding in diagnosis.findings
        ),
        "",
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells),
        f"Effect is {index} of the logarithm of the loss, with its {CONFIDENCE:.0%} interval.",
    ]
    return "\n".join(lines) + "\n"


def as_json_text(diagnosis: Diagnosis) -> str:
    return json.dumps(to_document(diagnosis), indent=2)
