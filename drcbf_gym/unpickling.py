"""Reading pickles. Without trust, a pickle may build only data and the classes that are listed."""

import io
import math
import opcode
import pickle
import pkgutil
import sys
import types
from collections.abc import Callable
from enum import Enum
from typing import IO, Any, ClassVar

import numpy as np

from drcbf_gym import migrations
from drcbf_gym.trusted.errors import StoredFileError, untrusted

# A pickle can call each of these with any arguments, and give each instance any attributes. So
# none may import, evaluate, unpickle or look up what it is given, or write a file. That rules out
# `getattr`, `partial`, CasADi's functions, and every environment and wrapper.
_KNOWN_BY_MODULE = {
    "builtins": "bytearray complex frozenset range set slice",
    "collections": "OrderedDict deque",
    "pathlib": "PosixPath WindowsPath",
    "pathlib._local": "PosixPath WindowsPath",
    "numpy": "float16 float32 float64 int32 int64 uint8",
    "numpy._core.multiarray": "scalar",
    "numpy._core.numeric": "_frombuffer",
    "numpy.random._pcg64": "PCG64",
    "numpy.random._pickle": "__bit_generator_ctor __generator_ctor",
    "numpy.random.bit_generator": "SeedSequence __pyx_unpickle_SeedSequence",
    "gymnasium.spaces.box": "Box",
    "gymnasium.spaces.dict": "Dict",
    "gymnasium.spaces.discrete": "Discrete",
    "gymnasium.spaces.multi_binary": "MultiBinary",
    "gymnasium.spaces.multi_discrete": "MultiDiscrete",
    "gymnasium.spaces.tuple": "Tuple",
    "gymnasium.vector.vector_env": "AutoresetMode",
    "torch": "device",
    "torch.nn.modules.activation": (
        "CELU ELU GELU Hardswish Hardtanh LeakyReLU Mish PReLU ReLU ReLU6 SELU SiLU Sigmoid "
        "Softplus Softsign Tanh"
    ),
    "torch.nn.modules.linear": "Identity",
    "torch.optim.adam": "Adam",
    "torch.optim.adamw": "AdamW",
    "torch.optim.radam": "RAdam",
    "torch.optim.rmsprop": "RMSprop",
    "torch.optim.sgd": "SGD",
    "stable_baselines3.common.buffers": (
        "DictReplayBuffer DictRolloutBuffer NStepReplayBuffer ReplayBuffer RolloutBuffer"
    ),
    "stable_baselines3.common.noise": (
        "NormalActionNoise OrnsteinUhlenbeckActionNoise VectorizedActionNoise"
    ),
    "stable_baselines3.common.policies": (
        "ActorCriticCnnPolicy ActorCriticPolicy MultiInputActorCriticPolicy"
    ),
    "stable_baselines3.common.running_mean_std": "RunningMeanStd",
    "stable_baselines3.common.sb2_compat.rmsprop_tf_like": "RMSpropTFLike",
    "stable_baselines3.common.torch_layers": "CombinedExtractor FlattenExtractor NatureCNN",
    "stable_baselines3.common.type_aliases": "TrainFreq TrainFrequencyUnit",
    "stable_baselines3.common.utils": "ConstantSchedule FloatSchedule LinearSchedule",
    "stable_baselines3.common.vec_env.vec_normalize": "VecNormalize",
    "stable_baselines3.dqn.policies": "CnnPolicy DQNPolicy MultiInputPolicy",
    "stable_baselines3.her.goal_selection_strategy": "GoalSelectionStrategy",
    "stable_baselines3.her.her_replay_buffer": "HerReplayBuffer",
    "stable_baselines3.sac.policies": "CnnPolicy MultiInputPolicy SACPolicy",
    "stable_baselines3.td3.policies": "CnnPolicy MultiInputPolicy TD3Policy",
    "sb3_contrib.ars.policies": "ARSLinearPolicy ARSPolicy",
    "sb3_contrib.common.maskable.policies": "MaskableActorCriticPolicy",
    "sb3_contrib.common.recurrent.policies": "RecurrentActorCriticPolicy",
    "sb3_contrib.crossq.policies": "CrossQPolicy",
    "sb3_contrib.qrdqn.policies": "QRDQNPolicy",
    "sb3_contrib.tqc.policies": "TQCPolicy",
    "drcbf_gym": "Ball Bounds BrakingCurve Moving Status",
    "drcbf_gym.agents": "AppliedActionBuffer",
    "drcbf_gym.agents.policies": "LayerPPOPolicy LayerSACPolicy LayerTD3Policy WithoutState",
    "drcbf_gym.agents.replay": "_DictAppliedActionBuffer",
    "drcbf_gym.envs": "DriveCycle",
    "drcbf_gym.envs.task": "FallingRate",
}
KNOWN = frozenset(
    f"{module}:{name}" for module, names in _KNOWN_BY_MODULE.items() for name in names.split()
)


def unpickle(
    pickled: bytes | IO[bytes], name: str, *, trust: bool, without: str | None = None
) -> Any:
    """What a stored pickle holds.

    Args:
        pickled: Its bytes, or an open file.
        name: What errors call it, such as "The run's filter".
        trust: Whether it may run code.
        without: For a pickled dict, a key that the caller will replace. Its value needs no trust.

    Raises:
        UntrustedFileError: It names something that is not in `KNOWN`, and `trust` is false.
        StoredFileError: It is damaged, or what it names cannot be imported.
    """
    file = io.BytesIO(pickled) if isinstance(pickled, bytes) else pickled
    try:
        return _Trusting(file, name).load() if trust else _Guarded(file, name, without).load()
    except StoredFileError:
        raise
    except Exception as error:  # unpickling can raise anything
        raise StoredFileError(
            f"{name} cannot be restored ({type(error).__name__}: {error}). Make the code that "
            "defines it importable, or restore the file from a copy."
        ) from error


def loads(pickled: bytes, name: str = "The pickle") -> Any:
    """For the copies that a running program makes. It runs their code, so a file needs `unpickle`.

    No class that calls this as it is restored may be in `KNOWN`.
    """
    return _Trusting(io.BytesIO(pickled), name).load()


class _Trusting(pickle.Unpickler):
    """Follows moved classes, and refuses a function from another Python, whose call could abort."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        super().__init__(file)
        self._name = name

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("drcbf_gym."):
            return pkgutil.resolve_name(migrations.reference_for(module, name))
        found = super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "_builtin_type":
            return lambda kind: self._code if kind == "CodeType" else found(kind)
        return found

    def _code(self, *arguments: Any) -> types.CodeType:
        if not _runs_here(next(each for each in arguments if isinstance(each, bytes))):
            raise StoredFileError(
                f"{self._name} holds a function that was saved by another version of Python, and "
                f"this is {sys.version_info.major}.{sys.version_info.minor}. Open it with the "
                "version that saved it. A function that is imported from a module has no such "
                "limit."
            )
        return types.CodeType(*arguments)


def _runs_here(bytecode: bytes) -> bool:
    """A pickle does not say which Python wrote it, but each pads its instructions differently."""
    padding, names, place = vars(opcode)["_inline_cache_entries"], set(), 0
    while place < len(bytecode):
        names.add(name := opcode.opname[bytecode[place]])
        count = padding.get(name, 0) if isinstance(padding, dict) else padding[bytecode[place]]
        place += 2 + 2 * count
        if name not in opcode.opmap or any(bytecode[place - 2 * count : place]):
            return False
    return place == len(bytecode) and "RESUME" in names and "CACHE" not in names


class _Inert:
    """Stands for whatever is not known, so that reading can go on and name all of it."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        pass

    def __call__(self, *arguments: Any) -> "_Inert":
        return _Inert()

    def __setstate__(self, state: Any) -> None:
        pass


def _holds_inert(value: Any) -> bool:
    seen: list[bool] = []

    class Walker(pickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            seen.append(part is _Inert or isinstance(part, _Inert))

    Walker(io.BytesIO()).dump(value)
    return any(seen)


def _plain_dtype(code: str, *flags: bool) -> np.dtype:
    """Of numbers, text or objects. A record could lay a number over an object's address."""
    if not isinstance(code, str) or np.dtype(code).kind not in "biufcSUO":
        raise pickle.UnpicklingError(f"an array has the type {code!r:.40}")
    return np.dtype(code, copy=True)


# `ndarray` itself would make an array of objects from raw bytes. Honest pickles only pass it on.
_STAND_INS: dict[str, Callable[..., Any]] = {
    "numpy:dtype": _plain_dtype,
    "numpy:ndarray": _Inert,
    "numpy._core.multiarray:_reconstruct": lambda *_: np.empty(0, np.int8),
}


class _Guarded(pickle._Unpickler):
    """The unpickler that is written in Python, since only that one lets BUILD be checked."""

    stack: list[Any]

    def __init__(self, file: IO[bytes], name: str, without: str | None) -> None:
        super().__init__(file)
        self._name, self._without = name, without
        self._found: list[Any] = []
        self._wanted: list[str] = []

    def load(self) -> Any:
        try:
            value = super().load()
            if self._without:
                del value[self._without]
                if not _holds_inert(value):
                    self._wanted.clear()
            return value
        finally:  # an error that follows from a stand-in is not the cause
            if self._wanted:
                raise untrusted(self._name, ", ".join(dict.fromkeys(self._wanted))) from None

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core.", "numpy._core.")  # as numpy 1 called it
        reference = migrations.reference_for(module, name)
        found = _STAND_INS.get(reference) or _known(reference)
        if found is None:
            is_by_value = module.startswith("cloudpickle")
            self._wanted.append("a function stored in the file" if is_by_value else reference)
        self._found.append(found := found or _Inert)
        return found

    def _build(self) -> None:
        """Set an object's state, unless that would change the program or forge an array."""
        target, state = self.stack[-2:]
        if isinstance(target, Enum) or any(target is each for each in self._found):
            raise pickle.UnpicklingError(f"it would change {target!r}")
        if isinstance(target, np.dtype) and state[2:] != target.__reduce__()[2][2:]:
            raise pickle.UnpicklingError(f"it would change the layout of {target!r}")
        if isinstance(target, np.ndarray):
            _, shape, dtype, _, entries = state
            if target.size or (dtype.hasobject and len(entries) != math.prod(shape)):
                raise pickle.UnpicklingError("an array's entries do not fill its shape")
        super().load_build()  # type: ignore[misc]

    dispatch: ClassVar[Any] = pickle._Unpickler.dispatch | {pickle.BUILD[0]: _build}


def _known(reference: str) -> Any:
    """The object, or None. Nothing is imported but what `KNOWN` lists."""
    if reference in KNOWN:
        return pkgutil.resolve_name(reference)
    # The library's classes are listed by their public names, and pickled by where they are defined.
    module, _, name = reference.partition(":")
    for listed in KNOWN:
        if listed.startswith("drcbf_gym") and listed.endswith(f":{name}"):
            found = pkgutil.resolve_name(listed)
            return found if found.__module__ == module else None
    return None
