"""Reading a result's file: with no lock, and with no handle that another reader shares."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdmp_fem.errors import RunError, StudyError
from pdmp_fem.hdf5 import read_hdf5
from pdmp_fem.results.file import PRIVATE
from pdmp_fem.results.piece import FORMAT_VERSION, Piece, read_records

if TYPE_CHECKING:
    import xarray as xr

HDF5, CLASSIC = b"\x89HDF", b"CDF"  # How a NetCDF file begins, in version 4 and before.


def _not_a_result(file: Path, error: Exception | None = None) -> StudyError:
    if not file.exists():
        return StudyError(f"There is no result {file}. Check the name, or run the study first.")
    if isinstance(error, OSError) and error.errno and error.filename:
        return StudyError(f"Cannot read {file}: {error.strerror}. Check the name and its permissions.")
    return StudyError(f"{file} is not a result of pdmp-fem, or is damaged. Give the .nc file that a run wrote.")


def require_format(version: int, source: object) -> None:
    if version > FORMAT_VERSION:
        raise StudyError(
            f"{source} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade pdmp-fem."
        )


def _identity(file: int | str) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns


def _open_netcdf(path: str, identity: tuple[int, int], mode: str) -> Any:
    """Open the file for xarray, which reopens it as it needs more; unless another run has replaced it since."""
    import h5netcdf

    class File(h5netcdf.File):
        def close(self) -> None:
            super().close()
            stream.close()

        __del__ = close

    stream = open(path, "rb")  # noqa: SIM115
    if _identity(stream.fileno()) != identity:
        stream.close()
        raise RunError(f"{path} has been replaced since this result was opened, so its values are gone.")
    return File(stream, mode, decode_vlen_strings=True)


def open_result(file: Path) -> "xr.Dataset":
    """Open a result lazily. xarray's own opener gives stale data if a file that is still held has been replaced."""
    import xarray as xr

    try:
        path = os.path.abspath(file)
        with file.open("rb") as stream:
            if stream.read(3) == CLASSIC:
                result = xr.load_dataset(io.BytesIO(file.read_bytes()), engine="scipy")
            else:
                manager = xr.backends.CachingFileManager(_open_netcdf, path, _identity(stream.fileno()), mode="r")
                result = xr.open_dataset(xr.backends.H5NetCDFStore(manager, mode="r"), cache=False)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        raise _not_a_result(file, error) from error
    if not {"format_version", "study"} <= set(result.attrs):
        raise _not_a_result(file)
    require_format(result.attrs["format_version"], file)
    for encoding in (result.encoding, *(variable.encoding for variable in result.variables.values())):
        encoding["source"] = path
    return result


def private_pieces(file: Path) -> list[Piece]:
    """What it takes to repeat or extend the run. There are none in a result that another program has saved."""
    try:
        with read_hdf5(file) as result:
            require_format(result.attrs["format_version"], file)
            names = [f"{name}/records" for name in PRIVATE if f"{name}/records" in result]
            records = result[names[0]][...].tobytes() if names else None
    except (OSError, KeyError):
        records = None
    if records is None:
        open_result(file).close()
        return []
    if not (pieces := list(read_records(io.BytesIO(records)))):
        raise _not_a_result(file)
    return pieces
