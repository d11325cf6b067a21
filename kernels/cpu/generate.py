"""Write the CPU entry points of one kernel header: ``generate.py HEADER OUTPUT``.

The header is named as an ``#include`` names it.
"""

import runpy
import sys
from pathlib import Path

KERNELS = Path(__file__).resolve().parents[1]

# The package cannot be imported before it is built, so its parser is run by path.
PARSER = KERNELS.parent / "gpurecon" / "_device" / "signatures.py"

# The struct has the layout that the launcher packs: a `Launch`, then the arguments.
ENTRY_POINT = """
namespace {{
struct call_{symbol} {{
  using Item = {run};
  Launch launch;
  {fields};
  DEVICE void operator()(Item run) const {{ ::{call}; }}
}};
}}
EXPORT void {symbol}(const Launch* launch) {{ drive<call_{symbol}>(launch); }}
"""


def main(header: str, output: Path) -> None:
    parts = [f'#include "cpu/pool.h"\n#include "{header}"\n']
    for kernel in runpy.run_path(str(PARSER))["read_kernels"](KERNELS, header):
        for variant in kernel.variants:
            parts.append(
                ENTRY_POINT.format(
                    symbol=kernel.symbol(variant),
                    run=kernel.run,
                    fields="; ".join(kernel.declarations(variant)),
                    call=kernel.call(variant),
                )
            )
    source = "".join(parts)
    if not output.exists() or output.read_text("utf-8") != source:  # or it is compiled again
        output.write_text(source, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
