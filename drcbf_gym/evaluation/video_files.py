"""Writing frames as a GIF or an MP4, which appears under its name only once it is whole."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from signal import strsignal
from typing import Any

import numpy as np

_MOST_GIF_FRAMES = 3000  # a GIF is put together in memory
_LAST_FRAME = 1000  # ms, so that an ending is seen before the loop starts again

Frames = Callable[[np.ndarray], Any]


@contextmanager
def video_writer(out: Path, rate: float, count: int) -> Iterator[Frames]:
    """Gives a function that adds one of up to `count` frames, shown at `rate` a second."""
    is_gif = out.suffix.lower() == ".gif"
    if is_gif and count > _MOST_GIF_FRAMES:
        raise ValueError(
            f"A GIF holds at most {_MOST_GIF_FRAMES:,} frames, not {count:,}. "
            "Show fewer seconds, raise the speed, or write an MP4."
        )
    with _writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".video-", dir=out.parent)
    with scratch:
        draft = Path(scratch.name, "draft" + out.suffix.lower()).absolute()
        with (_gif if is_gif else _mp4)(draft, rate, out) as add:
            yield add
        with _writing(out):
            with draft.open("r+b") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
            out.touch(exist_ok=False)  # a file may have taken the name during the recording
            draft.replace(out)


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _not_written(out, error.strerror or str(error)) from error


def _not_written(out: Path, cause: str) -> OSError:
    return OSError(f"{out} was not written: {cause}. Free some space, or choose another name.")


@contextmanager
def _gif(draft: Path, rate: float, out: Path) -> Iterator[Frames]:
    from PIL import Image

    frames: list[Any] = []
    method = Image.Quantize.FASTOCTREE
    yield lambda frame: frames.append(Image.fromarray(frame).quantize(method=method))
    durations = [*[1000 / rate] * (len(frames) - 1), max(1000 / rate, _LAST_FRAME)]
    with _writing(out):
        frames[0].save(draft, save_all=True, append_images=frames[1:], duration=durations, loop=0)


@contextmanager
def _mp4(draft: Path, rate: float, out: Path) -> Iterator[Frames]:
    """Runs ffmpeg itself, since imageio-ffmpeg's writer ignores whether it failed."""
    ffmpeg: Any = None
    shape: tuple[int, ...] = ()

    def add(frame: np.ndarray) -> None:
        nonlocal ffmpeg, shape
        if ffmpeg is None:  # the size is known only now
            pipes: Any = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
            shape, ffmpeg = frame.shape, subprocess.Popen(_command(draft, frame, rate), **pipes)
            stack.callback(ffmpeg.communicate)
            stack.callback(ffmpeg.kill)
        if frame.shape != shape:
            raise ValueError(f"The frames changed from {shape} to {frame.shape}. Draw one size.")
        with suppress(BrokenPipeError):  # it has failed, and will say why
            ffmpeg.stdin.write(frame.tobytes())

    with ExitStack() as stack:
        yield add
        complaints = ffmpeg.communicate()[1].decode(errors="replace").splitlines()
        stack.pop_all()
    if complaints or ffmpeg.returncode:
        status = ffmpeg.returncode
        ending = strsignal(-status) if status < 0 else f"exit status {status}"
        raise _not_written(out, f"ffmpeg failed ({complaints[0] if complaints else ending})")


def _command(draft: Path, frame: np.ndarray, rate: float) -> list[str]:
    from imageio_ffmpeg import get_ffmpeg_exe

    height, width, _ = frame.shape
    source = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {rate:.6f} -i -"
    # Players expect this pixel format, and it needs even sides.
    encoding = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -vcodec libx264 -pix_fmt yuv420p -crf 25"
    return [get_ffmpeg_exe(), *f"-v error -xerror {source} {encoding}".split(), str(draft)]
