"""Draw every computed figure of the paper that the result files allow."""

from collections.abc import Sequence

import distributions
import statements
import viscosity
from common import load, parser, script
from folder import Folder

from hpcsim import Result
from hpcsim.errors import HpcsimError


def has_distribution(result: Result) -> bool:
    return any(case.distribution is not None for case in result.cases)


def draw(results: Sequence[Result], folder: Folder) -> None:
    # The paper takes its distributions at a much lower Pe than its viscosities.
    if sweeps := [result for result in results if not has_distribution(result)]:
        viscosity.draw(sweeps, folder)
    if binned := [result for result in results if has_distribution(result)]:
        distributions.draw(binned, folder)


def main() -> None:
    options = parser(__doc__, with_output=True)
    options.add_argument(
        "--statements",
        action="store_true",
        help="also print what statements.py does, without following the orbits a second time",
    )
    arguments = options.parse_args()
    results, folder = load(arguments.results), Folder(arguments.output)
    draw(results, folder)
    try:
        if arguments.statements:
            statements.print_statements(results)
    except HpcsimError:
        folder.write()  # the figures are of use even if the statements cannot be printed
        raise
    folder.write()


if __name__ == "__main__":
    with script():
        main()
