"""`plot`."""

import os
from argparse import Namespace
from pathlib import Path

from hpcsim import whole_files
from hpcsim.errors import InputError


def main(arguments: Namespace) -> None:
    from hpcsim import plotting
    from hpcsim.api import load

    # Files are named without their folders, unless only those tell them apart.
    files = [Path(name).name for name in arguments.results]
    figures = plotting.draw(
        [load(name, view=arguments.view) for name in arguments.results],
        arguments.kind,
        labels=arguments.label,
        files=files if len(set(files)) == len(files) else arguments.results,
        against=arguments.against,
    )
    stem = Path(os.path.expanduser(arguments.output or arguments.results[0]))
    if os.path.isdir(stem):
        stem /= Path(arguments.results[0]).name
    named_image = stem.suffix.lower() in (".png", ".pdf")
    if whole_files.is_stream(stem) and not named_image:
        raise InputError(f"{stem} cannot take several files. Give --output a name like figures/a.")
    if named_image or stem.suffix.lower() in (".h5", ".hdf5"):
        stem = stem.with_suffix("")
    images: dict[Path, bytes] = {}
    for position, (suffix, figure) in enumerate(figures.items()):
        # Whoever names an image gets the most apt figure under exactly that name.
        name = stem.name if named_image and position == 0 else f"{stem.name}-{suffix}"
        images |= plotting.rendered(figure, stem.with_name(name))
    whole_files.write(images)
    print(*images, sep="\n")
