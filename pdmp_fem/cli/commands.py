"""What each command does."""

import sys
from argparse import Namespace
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from pdmp_fem.errors import StudyError, suggest

if TYPE_CHECKING:
    from pdmp_fem.batch.run import Order


def _order(options: Namespace) -> "Order":
    from pdmp_fem.study.files import load
    from pdmp_fem.study.overrides import split_setting

    return load(options.study, dict(map(split_setting, options.set)))._order()


def _require_other(output: Path, source: Path) -> None:
    if not output.parent.is_dir():
        raise StudyError(f"-o: there is no folder {output.parent}. Make it, or choose another.")
    if output.exists() and source.exists() and output.samefile(source):
        raise StudyError(f"-o: {output} is the file being read. Choose another name.")


def run(options: Namespace) -> None:
    from pdmp_fem.batch import run as batch
    from pdmp_fem.batch.journal import folder_of
    from pdmp_fem.batch.progress import reporting
    from pdmp_fem.batch.team import joined

    output = options.output or Path(options.study.stem + ".nc")
    if not (options.resume and options.study.suffix == ".nc"):
        _require_other(output, options.study)
    try:
        with joined() as team, reporting(team.rank == 0 and not options.quiet) as report:
            settings = batch.Options(output, options.threads, options.resume, options.overwrite, report)
            batch.run(_order(options), settings, team)
    except KeyboardInterrupt:
        kept = f"Finished work is in {folder_of(output)}: go on with --resume." if folder_of(output).exists() else ""
        raise KeyboardInterrupt(kept) from None
    if team.rank == 0:
        from pdmp_fem.results.opening import open_result
        from pdmp_fem.results.summary import summary

        with open_result(output) as result:
            if not options.quiet:
                print(f"{summary(result)}\nThe result is in {output}", flush=True)
            for line in result.attrs["warnings"].splitlines():
                print(f"warning: {line}", file=sys.stderr)


def check(options: Namespace) -> None:
    from pdmp_fem.batch.forecast import forecast
    from pdmp_fem.batch.progress import announce
    from pdmp_fem.batch.team import joined
    from pdmp_fem.compiling import listening

    def report() -> None:
        for line in forecast(order, options.threads):
            print(line, flush=True)

    with joined() as team, listening(announce):
        order = _order(options)
        order.job.join(team.given)
        team.lead(report)


def new(options: Namespace) -> None:
    starters = files("pdmp_fem.study").joinpath("starters").iterdir()
    texts = dict(sorted((file.name.removesuffix(".toml"), file.read_text("utf-8")) for file in starters))
    if options.example is None:
        print("Start from one of these, with 'pdmp-fem new NAME':")
        for name, text in texts.items():
            print(f"  {name:16}{text.splitlines()[0].removeprefix('# ')}")
        return
    name = options.example.removesuffix(".toml")
    if name not in texts:
        raise StudyError(f"There is no example '{name}'. {suggest(name, texts)}")
    output = options.output or Path(f"{name}.toml")
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(texts[name])
    except OSError as error:
        raise StudyError(f"Cannot write {output}: {error.strerror}. Choose another name with -o.") from None
    print(f"Wrote {output}. Edit it, then: pdmp-fem run {output}")


def show(options: Namespace) -> None:
    from pdmp_fem.batch.unfinished import describe_unfinished
    from pdmp_fem.results.opening import open_result
    from pdmp_fem.results.summary import summary

    file = options.result.with_suffix("") if options.result.suffix == ".partial" else options.result
    if unfinished := describe_unfinished(file):
        print(unfinished)
        if not file.exists():
            return
        print(f"\n{file} itself is still an earlier run's:")
    with open_result(file) as result:
        print(summary(result))
        for line in result.attrs["warnings"].splitlines():
            print(f"warning: {line}")


def plot(options: Namespace) -> None:
    from pdmp_fem.study import pictures

    output = options.output or Path(options.result.stem + ".png")
    _require_other(output, options.result)
    pairs = [part.partition("=") for part in options.select.split(",")] if options.select else []
    if not all(sign for _, sign, _ in pairs):
        raise StudyError(f"--select: '{options.select}' must give names their values, as in k=4,path=7.")
    select = {name.strip(): value for name, _, value in pairs}
    pictures.plot(options.result, output, series=options.series, times=options.times, select=select, log=options.log)
    print(f"The picture is in {output}")


def export(options: Namespace) -> None:
    from pdmp_fem.results.opening import open_result
    from pdmp_fem.study.export import export_result

    _require_other(options.output, options.result)
    if options.output.suffix.lower() == ".xdmf":
        _require_other(options.output.with_suffix(".h5"), options.result)
    with open_result(options.result) as result:
        written = export_result(result, options.output, options.variable)
    print(f"Wrote {' and '.join(map(str, written))}")
