import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import calibrate
from calibrate import InputError, InputWarning, export_parameters, import_parameters
from calibrate.cli.trees import _age
from calibrate.formats.parameter_sets import write_parameter_set
from calibrate.models.sets import load_set, with_values


@pytest.fixture
def folder(tmp_path):
    export_parameters("pine-2018", tmp_path / "folder")
    return tmp_path / "folder"


@pytest.mark.parametrize(
    ("name", "rules"),
    [
        ("set_b", "lignum+budview+boost"),
        ("set_b_vigor", "vigor"),
        ("set_b_paper_mu", "ebh+space"),
        ("october_2022", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*a folder names no rules")
def test_import_and_export_keep_the_history(tmp_path, shared_data, name, rules):
    original = shared_data / "lignum/parameters" / name
    import_parameters(original, rules=rules, out=tmp_path / "set.toml")
    export_parameters(tmp_path / "set.toml", tmp_path / "exported")
    histories = [
        calibrate.simulate(source, rules=rules, years=12).history
        for source in (original, tmp_path / "set.toml", tmp_path / "exported")
    ]
    assert len(histories[0]) == 12
    for history in histories[1:]:
        pd.testing.assert_frame_equal(history, histories[0], check_exact=True)
    assert {x.name for x in original.iterdir()} == {
        x.name for x in (tmp_path / "exported").iterdir()
    }


def test_an_export_keeps_every_digit_within_the_readers_limits(tmp_path):
    values = {"light_use_efficiency": 7.123456789e-05, "light_threshold": 1 / 3}
    parameters = with_values(load_set("pine-2018"), values)
    parameters = replace(parameters, options={"sky_blocked_percent": [50, 0, 0, 0, 0, 0, 12.5]})
    export_parameters(parameters, tmp_path)
    for path in tmp_path.iterdir():
        lines = path.read_text("ascii").splitlines()
        assert max(map(len, lines)) < 100
        content = [line for line in lines if not line.startswith("#")]
        assert lines[-len(content) :] == content
        for word in " ".join(content).split():
            assert re.fullmatch(r"[0-9.]+|[A-Za-z][A-Za-z0-9._]*:?", word)
    found, _ = import_parameters(tmp_path)
    assert values.items() <= found.values.items()
    assert found.options["sky_blocked_percent"] == [50, 0, 0, 0, 0, 0, 12.5]


@pytest.mark.parametrize("of_forest", [0.0, 0.14, 0.184, 1 / 3])
@pytest.mark.parametrize("of_shoots", [None, ((0, 0.3), (1, 0.2)), ((0, 0.3), (2, 0.1))])
def test_the_program_finds_the_forests_extinction_at_a_right_angle(tmp_path, of_forest, of_shoots):
    parameters = with_values(load_set(None), {"forest_extinction": of_forest})
    knots = of_shoots or parameters.curves["shoot_extinction"]
    export_parameters(replace(parameters, curves={"shoot_extinction": knots}), tmp_path)
    written = np.loadtxt(tmp_path / "K.fun").T
    assert np.interp(math.pi / 2, *written) == of_forest
    found, _ = import_parameters(tmp_path)
    assert found.values["forest_extinction"] == of_forest
    angles = np.linspace(0, min(knots[-1][0], 1.5707), 50)
    for curve in (written, np.transpose(found.curves["shoot_extinction"])):
        assert np.interp(angles, *curve) == pytest.approx(np.interp(angles, *np.transpose(knots)))
    assert found.curves["shoot_extinction"] == knots or knots[-1][0] > math.pi / 2


def test_the_authors_folder_brings_the_extinction_of_their_runs(shared_data):
    found, _ = import_parameters(shared_data / "lignum/parameters/set_b")
    assert found.values["forest_extinction"] == 0.184


def test_an_export_ends_with_the_programs_command_line(tmp_path):
    values = {"heartwood_age": 12, "pairwise_years": 3, "space_radius": 0.2}
    parameters = replace(with_values(load_set(None), values), years=21)
    assert export_parameters(parameters, tmp_path, rules="ebh+space+boost")[-1] == (
        "crowndens 21 MetaFile.txt -hw 12 -voxelCalculation 3 -toFile out.dat "
        "-EBH -adHoc -space2 -space2Distance 0.2"
    )


def test_a_stored_set_of_built_in_rules_opens_without_the_plugin_beside_them(saved, tmp_path):
    text = 'model = "lignum"\nrules = "{}"\n{}\n[values]\np1 = 0.25\nreach = 2.0'
    plugins = 'plugins = ["../plugins/1-mine.py"]'
    path = saved(text.format("lignum", plugins), "set.toml")
    with pytest.warns(InputWarning, match="left out reach"):
        found, _ = import_parameters(path, out=tmp_path / "again.toml")
    assert found.values["light_threshold"] == 0.25 and not found.plugins
    with pytest.raises(InputError, match="made with --plugin"):
        load_set(saved(text.format("mine", plugins), "set.toml"))
    with pytest.raises(InputError, match="unknown parameter 'reach'"):
        load_set(saved(text.format("lignum", ""), "set.toml"))


def test_export_never_overwrites(folder):
    with pytest.raises(InputError, match="not an empty folder"):
        export_parameters("pine-2018", folder)


def test_export_says_what_the_program_cannot_do(tmp_path):
    with pytest.warns(InputWarning, match="no setting for seedling_length=0.5"):
        export_parameters(with_values(load_set(None), {"seedling_length": 0.5}), tmp_path)


@pytest.mark.filterwarnings("ignore:the set's own knots")
def test_other_knots_are_kept_until_a_parameter_reshapes_them(folder):
    (folder / "fip.fun").write_text("# own\n0 0.1\n0.2 0.3\n0.6 0.5\n1 9e-1\nnotes follow\n")
    found, notes = import_parameters(folder)
    assert found.curves["light_response"] == ((0, 0.1), (0.2, 0.3), (0.6, 0.5), (1, 0.9))
    assert "kept the knots of fip.fun" in "\n".join(notes)
    found, _ = import_parameters(folder, values={"p1": 0.2})
    assert "light_response" not in found.curves
    assert found.values["full_light_factor"] == 0.9


def test_the_curves_tell_vigor_from_lignum(tmp_path):
    export_parameters("pine-2018", tmp_path, rules="vigor")
    assert import_parameters(tmp_path)[0].rules == "vigor+budview"
    with pytest.warns(InputWarning, match="is not 1 throughout") as caught:
        import_parameters(tmp_path, rules="lignum")
    assert len(caught) == 2


def test_a_folder_from_windows_with_a_file_missing(folder):
    expected = import_parameters(folder)[0]
    for path in list(folder.iterdir()):
        text = path.read_text().replace("\n", "\r\n")
        path.unlink()
        if path.name != "fwd.fun":
            path.with_name(path.name.upper()).write_bytes(text.encode("utf-16"))
    with pytest.warns(InputWarning, match="has no fwd.fun"):
        found, notes = import_parameters(folder)
    assert found == expected
    assert "defaulted fwd.fun: not in the folder" in notes


def test_a_comment_ends_a_curve_as_in_the_program(folder):
    (folder / "flr.fun").write_text("0 0.008\n1 0.012\n# more\n2 0.5\n")
    with pytest.warns(InputWarning, match="line 3: the text here ends the curve"):
        assert import_parameters(folder)[0].curves["slenderness"] == ((0, 0.008), (1, 0.012))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("MetaFile.txt", "Parameters:\nTree: ../outside.txt", "outside the folder"),
        ("MetaFile.txt", "Parameters:\nTree: ..\\outside.txt", "outside the folder"),
        ("MetaFile.txt", "Parameters:\nTree: /outside.txt", "outside the folder"),
        ("MetaFile.txt", "Functions:\nLGMIP: gone.fun", "LGMIP is 'gone.fun', but"),
        ("Tree.txt", "LGPmf 0.2\nLGPpr 0,0007", "line 2: LGPpr is '0,0007'"),
        ("Tree.txt", "LGPxi 6", "LGPxi: .* must be from 0 to 1"),
        ("Firmament.txt", "6 5", "cut off"),
        ("Firmament.txt", "6 5 1200\n7 50", "line 2: expected a band from 0 to 5"),
        ("fip.fun", "0 0\n1 1\n0.5 1", "x must rise"),
        ("fip.fun", "0 0\n1 1\n2", "cut off"),
        ("fip.fun", "0 0\n", "two or more"),
    ],
)
def test_faults_in_a_folder(folder, name, text, message):
    (folder.parent / "outside.txt").write_text("LGPpr 0.5")
    (folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        import_parameters(folder)


def test_a_link_cannot_lead_out_of_the_folder(folder):
    (folder / "fip.fun").rename(folder.parent / "outside.fun")
    try:
        (folder / "fip.fun").symlink_to(folder.parent / "outside.fun")
    except OSError:
        pytest.skip("this system does not allow links")
    with pytest.raises(InputError, match="outside the folder"):
        import_parameters(folder)


@pytest.mark.parametrize(
    "text",
    [
        '"","p1","mu1"\n"1",0.25,0.55\n"2",0.3,0.6\n',
        "P1;MU_1;fitness\n0,3;0,6;-9\n0,25;0,55;-2\n",
        "       p1  mu1\n[1,] 0.25 0.55\n",
        "  p1  mu1 \n0.25 0.55 \n",
        '"","x"\n"p1",0.25\n"mu1",0.55\n',
        "name;value\np1;0,25\nμ1;0,55\n",
        "parameter,lower,value,upper\np1,0,0.25,1\nmu1,0,0.55,1\n",
        "value,name\n0.25,p1\n0.55,mu1\n",
        "p1 = 0.25\nmu1 <- 0.55  # the stem\n",
        '{"p1": 0.25, "mu1": [0.55], "note": "run 7"}',
        '[{"p1": 0.25, "mu1": 0.55}]',
        '{"lower": {"p1": 0}, "solution": {"p1": 0.25, "mu1": 0.55}}',
        '{"names": ["p1", "mu1"], "solution": [[0.25, 0.55]]}',
        "       p1   x9\n[1,] 0.25 1\n[2,] 0.3 2\n      mu1\n[1,] 0.55\n[2,] 0.6\n",
        "> fit@solution[1, ]\n  p1   x9\n0.25  1\n mu1\n0.55\n",
        "Search domain =\n  p1 mu1\nlower 0 0\nSolution =\n   p1 mu1\n[1,] 0.25 0.55\n",
        ",p1,mu1\nlower,0,0\nupper,1,1\nbest,0.25,0.55\n",
        "p1,mu1,fitness\n0.3,0.6,-Inf\n0.25,0.55,-2\n",
        '{"lower": {"p1": 0}, "best": {"p1": "2.5e-1", "mu1": 0.55}}',
        '[{"p1": 0.3, "mu1": 0.6, "fitness": -9}, {"p1": 0.25, "mu1": 0.55, "fitness": -2}]',
        '{"p1": [0.3, 0.25], "mu1": [0.6, 0.55], "loss": [9, 2]}',
    ],
)
def test_fitted_values_as_r_leaves_them(saved, text):
    found, notes = import_parameters(saved(text, "solution.txt"))
    assert (found.values["light_threshold"], found.values["stem_apical_share"]) == (0.25, 0.55)
    assert notes[0] == "took p1, mu1"


def test_the_values_tell_the_rules(saved):
    text = "mu1,mu2,mu3,p15,p16,p17,p18,p99\n0.6,0.6,0.5,0.001,0.003,4,6,1\n"
    found, notes = import_parameters(saved(text))
    assert found.rules == "ebh"
    assert "ignored p99: not parameters" in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1,x2\n0.2,0.5\n", "name the values"),
        ("p1,p2\n7,0.5\n", "light_threshold is 7, but must be"),
        ("p1,0.2\np2,high\n", "line 2, p2: 'high' is not a number"),
        ("name,lower,upper\np1,0,1\n", "which column holds the values"),
        ("p1,0.2\np1,0.3\n", "twice"),
        ('{"p1": 0.2', "not valid JSON"),
        ('{"p1": true}', "must be a number"),
    ],
)
def test_faults_in_fitted_values(saved, text, message):
    with pytest.raises(InputError, match=message):
        import_parameters(saved(text))


def test_a_run_gives_its_best_or_a_named_combination(tmp_path):
    rows = ["rules,weights,loss,best_file"]
    ranked = [("ebh+boost", "size"), ("lignum", "size"), ("lignum", "crown")]
    for seed, (rules, weights) in enumerate(ranked):
        parameters = replace(load_set(None, rules=rules), seed=seed)
        write_parameter_set(parameters, tmp_path / f"best/{seed}.toml")
        rows.append(f"{rules},{weights},0.5,best/{seed}.toml")
    (tmp_path / "ranking.csv").write_text("\n".join(rows))
    choices = [{}, {"rules": "boost+ebh"}, {"rules": "lignum"}, {"weights": "crown"}]
    assert [import_parameters(tmp_path, **choice)[0].seed for choice in choices] == [0, 0, 1, 2]
    with pytest.raises(InputError, match="unknown rules 'vigor'"):
        import_parameters(tmp_path, rules="vigor")
    with pytest.raises(InputError, match="would be lost"):
        import_parameters(tmp_path, out=tmp_path / "best/1.toml")


def test_an_import_does_not_replace_an_experiment(saved):
    out = saved('[[targets]]\nfile = "pine.csv"\n', "pine.toml")
    with pytest.raises(InputError, match="is an experiment"):
        import_parameters("pine-2018", out=out)
    assert "targets" in out.read_text()


@pytest.mark.slow
def test_the_commands(tmp_path, folder, command):
    out = tmp_path / "set.toml"
    flags = ("--rules", "lignum+space", "--set", "forest_extinction=0.184", "--out", out)
    said = command("params", "import", folder, *flags).stdout
    assert all(word in said for word in ("took", "ignored", "defaulted", "heartwood_age=10"))
    said = command("params", "export", out, "--out", tmp_path / "again").stdout
    assert "lignum+space" in said and "forest_extinction=0.184" in said
    assert said.endswith("-toFile out.dat -space2 -space2Distance 0.15\n")
    assert "pine-2018" in command("params", "list").stdout


def test_the_age_of_a_target_may_have_decimals():
    assert [_age(text) for text in ("16", "16.4", "by-height")] == [16, 16.4, "by-height"]
