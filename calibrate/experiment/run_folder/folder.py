"""The run folder: creating it, resuming it and keeping other processes out."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

import filelock

from calibrate.atomic import PARTIAL_PREFIX, replacing
from calibrate.errors import InputError, warn
from calibrate.experiment.planning import with_targets
from calibrate.experiment.run_folder import extension, manifest
from calibrate.experiment.run_folder.journal import require_locks
from calibrate.experiment.run_folder.migrations import complete_records
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Store
from calibrate.experiment.settings import beside
from calibrate.experiment.study import Study
from calibrate.models.registry import load_plugin
from calibrate.outputs import MANIFEST, RUN_FILES, STORE
from calibrate.version import package_version

_LOCK = ".lock"
_BEING_CREATED = ".creating"


def load_plugins(folder: Path, *, may_fail: bool = False) -> None:
    """Run the folder's copies of its plugins, as is needed before its model can grow a tree."""
    for name in manifest.plugin_files(manifest.read_document(folder)["settings"]["plugins"]):
        try:
            load_plugin(folder.absolute() / name)
        except InputError as error:
            if not may_fail:
                raise
            warn(str(error))


@contextmanager
def reading(folder: Path) -> Iterator[Run]:
    """Open a run to read it, even while it is running."""
    document = manifest.read_document(folder)
    require_locks(folder, folder / MANIFEST)
    with _opened(folder, document, writable=False) as run:
        complete_records(run)
        yield run


@contextmanager
def writing(folder: Path) -> Iterator[Run]:
    """Open a run to add evaluations to it."""
    manifest.read_document(folder)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: cannot be written to; copy the folder, and work on the copy")
    require_locks(folder)
    with _locked(folder), _opened(folder, manifest.read_document(folder), writable=True) as run:
        complete_records(run)
        yield run


def writing_if_allowed(folder: Path) -> AbstractContextManager[Run]:
    return writing(folder) if os.access(folder, os.W_OK) else reading(folder)


@contextmanager
def starting(
    plan: Study, experiment: Path, folder: Path, verify: Callable[[Run], None] | None = None
) -> Iterator[Run]:
    """Create the folder for an experiment, or take up the run that it holds, if `verify` agrees."""
    require_locks(folder)
    study = None
    if _stored_document(plan, folder) is None:
        _refuse_foreign_files(folder)
        study = with_targets(plan, experiment)
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        stored = _stored_document(plan, folder)  # Another process may have got there first.
        if stored is None:
            _create(study or with_targets(plan, experiment), experiment, folder)
            stored = manifest.read_document(folder)
        with _opened(folder, stored, writable=False) as run:
            document = extension.extended(stored, run, plan)
        if verify:
            with _opened(folder, document, writable=False) as run:
                verify(run)
        _tidy(folder)
        if (begun := document["versions"]["calibrate"]) != package_version():
            warn(f"{folder} was begun with calibrate {begun}; this is {package_version()}")
        with (
            _opened(folder, document, writable=True) as run,
            extension.undone_if_fruitless(folder, run.store),
        ):
            if document != stored:
                manifest.save_document(document, folder)
            complete_records(run)
            yield run


def _stored_document(plan: Study, folder: Path) -> dict[str, Any] | None:
    if not (folder / MANIFEST).exists():
        return None
    document = manifest.read_document(folder)
    with _opened(folder, document, writable=False) as run:
        tried = run.store.counts_by_rules()
        try:
            extension.refuse_other_experiment(run.study, plan, tried, folder)
        except InputError:
            if tried:
                raise
            return None  # It holds no result, as after a mistake in a plugin that is now mended.
    return document


def _tidy(folder: Path) -> None:
    """Remove what a killed process left half written."""
    (folder / _BEING_CREATED).unlink(missing_ok=True)
    for left_over in [*folder.glob(f"{PARTIAL_PREFIX}*"), *folder.glob(f"*/{PARTIAL_PREFIX}*")]:
        left_over.unlink()


def _refuse_foreign_files(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; --out names a folder")
    in_the_way = [name for name in RUN_FILES if (folder / name).exists()]
    if in_the_way and not any((folder / name).exists() for name in (_BEING_CREATED, MANIFEST)):
        raise InputError(
            f"{folder}: is not a run folder, yet holds {in_the_way[0]}; choose another --out"
        )


def _create(study: Study, experiment: Path, folder: Path) -> None:
    (folder / _BEING_CREATED).touch()
    for name in (MANIFEST, STORE, f"{STORE}-wal", f"{STORE}-shm"):
        (folder / name).unlink(missing_ok=True)
    for plugin, copy in zip(
        study.settings.plugins, manifest.plugin_files(study.settings.plugins), strict=True
    ):
        with replacing(folder / copy) as partial:
            shutil.copyfile(beside(experiment.parent, plugin), partial)
    manifest.write_manifest(study, folder)  # Last: with it, the folder is whole.


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    # The system drops the lock when its process dies, however it dies.
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder}: is in use by another process; wait for it, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _opened(folder: Path, document: dict[str, Any], *, writable: bool) -> Iterator[Run]:
    study = manifest.study_from(document, folder)
    with closing(Store(folder / STORE, writable=writable)) as store:
        # A user's model may change the working folder.
        yield Run(folder.absolute(), study, store, document["versions"])
