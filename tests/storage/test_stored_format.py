"""What a file must hold is pinned to the format's version, and all of it is checked."""

import json
import zipfile
from inspect import signature
from pathlib import Path
from unittest import mock

import pytest

from skmvgam import load, save
from skmvgam._storage.document import objects
from skmvgam._storage.migrations import FORMAT_VERSION
from skmvgam._utils.schema import SCHEMAS
from tests.data import make
from tests.stored_models.behaviour import X, Y
from tests.stored_models.make_fixtures import schemas

FOLDER = Path(__file__).parents[1] / "stored_models"
CURRENT = FOLDER / f"format{FORMAT_VERSION}"
OPTIONAL, EXTRAS = {"feature_names_in_"}, {"trained_for", "_sklearn_output_config"}


def read(file):
    with zipfile.ZipFile(file) as archive:
        return json.loads(archive.read("model.json")), archive.read("arrays.bin")


def write(path, document, data):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps(document))
        archive.writestr("arrays.bin", data)


def test_the_schema_does_not_change_without_the_version():
    """If this fails, see "Change what is stored" in docs/architecture.md."""
    assert schemas() == json.loads((CURRENT / "schema.json").read_text("utf-8"))


def test_the_fixtures_hold_every_record_and_no_undeclared_attribute():
    nodes = [node for file in CURRENT.glob("*.skmvgam") for node in objects(read(file)[0], set())]
    assert {name for name in schemas() if not name.startswith("sklearn.")} <= {
        n["type"] for n in nodes
    }
    assert {name for node in nodes for name in node.get("extras", ())} == EXTRAS


def test_every_parameter_of_a_scikit_learn_class_is_stored():
    for schema in SCHEMAS.values():
        if "Pipeline" in schema.name or schema.name.startswith("sklearn."):
            assert set(schema.arguments) == set(signature(schema.cls).parameters)


def damaged(value):
    """Values of another type or shape. None of them is a valid alternative."""
    if isinstance(value, dict) and value["type"] == "array":
        yield value | {"dtype": "|b1" if value["dtype"] != "|b1" else "<i8"}
        yield value | {"shape": [*value["shape"], 1]}
    yield {"type": "tuple", "items": [{"type": "dict", "items": []}]}
    yield True if isinstance(value, str) or value is None else "text"


def damages(document, done):
    """For each kind of object: remove each field, change each, and add one."""
    for node in list(objects(document, set())):
        for part in ("arguments", "state") if "id" in node else ():
            is_checked = part == "state" or (
                "state" not in node and "Split" not in node["type"] and "." not in node["type"]
            )
            fields = node.get(part) or {}
            for name, value in fields.items():
                if (node["type"], name) not in done and name not in EXTRAS:
                    done.add((node["type"], name))
                    without = {key: own for key, own in fields.items() if key != name}
                    edits = [] if name in OPTIONAL else [without]
                    changes = damaged(value) if is_checked else ()
                    edits += [fields | {name: change} for change in changes]
                    if part == "arguments" and name == next(iter(fields)):
                        edits.append(fields | {"other": 1})
                    yield from ((node, part, name, edited) for edited in edits)


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(FOLDER.glob("format*")), ids=lambda folder: folder.name)
def test_a_file_with_any_field_missing_or_wrong_is_refused(folder, tmp_path):
    done, files = set(), sorted(folder.glob("*.skmvgam"), key=lambda file: file.stat().st_size)
    assert not [field for file in files for field in accepted_damage(file, done, tmp_path)]
    assert len(done) > 100


def accepted_damage(file, done, tmp_path):
    (document, data), accepted = read(file), []
    for node, part, name, edited in damages(document, done):
        (tmp_path / "model").unlink(missing_ok=True)  # to overwrite a file is slower
        with mock.patch.dict(node, {part: edited}):
            write(tmp_path / "model", document, data)
        try:
            model = load(tmp_path / "model")
        except ValueError as error:
            assert "is damaged" in str(error)
            continue
        # A migration does not read the fields that it leaves behind.
        if file.parent == CURRENT or as_saved(model, tmp_path) != as_saved(load(file), tmp_path):
            accepted.append(f"{node['type']}.{name}")
    return accepted


def as_saved(model, tmp_path):
    save(model, tmp_path / "saved")
    return read(tmp_path / "saved")


@pytest.mark.parametrize(
    ("kind", "edit", "message"),
    [
        ("Model", lambda a: a["fits"]["items"].pop(), "predictors are not those"),
        ("Model", lambda a: a["margins"]["items"].pop(), "margins do not fit"),
        ("StudentDependence", lambda a: a.update(df=1.5), "not above 2"),
        ("StudentDependence", lambda a: a.update(df=7.0), "df_ is not the model's"),
        (
            "Predictor",
            lambda a: a["terms"]["items"].append(
                {"type": "same", "id": a["terms"]["items"][0]["id"]}
            ),
            "solution does not fit",
        ),
        ("Levels", lambda a: a["levels"]["items"].pop(), "numbers of levels differ"),
        ("Variable", lambda a: a.update(column="other"), "a term has no column"),
        ("Parameter", lambda a: a.update(name="other"), "no parameter 'other'"),
        ("Solution", lambda a: a["edf"].update(shape=[1]), "'edf' of a Solution"),
    ],
)
def test_fields_that_disagree_are_refused(kind, edit, message, tmp_path):
    document, data = read(CURRENT / "t.skmvgam")
    edit(next(node for node in objects(document, set()) if node["type"] == kind)["arguments"])
    write(tmp_path / "model", document, data)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model")


def test_a_model_that_would_not_load_is_not_saved(tmp_path):
    model = make("mean").fit(X, Y)
    del model.edf_
    with pytest.raises(ValueError, match="lacks the field.*edf_"):
        save(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())
