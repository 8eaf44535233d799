import pytest

from firmware.config.grid import load_grid
from tests.support import ROOT, fairsun, fairsun_json, shared_file

HEAD = 'name = "town"\n[mqtt]\nhost = "127.0.0.1"\n'
T1 = '[[constraint]]\nid = "T1"\ncapacity_w = 9000\n'
SITE = '[[site]]\nname = "a"\nconstraint = "T1"\nrated_w = 4000\n'
TABLE = '[table]\nconstraints = "tree.csv"\n'


def write(folder, text, **tables):
    for name, content in tables.items():
        (folder / f"{name}.csv").write_bytes(content)
    (folder / "grid.toml").write_text(text)
    return folder / "grid.toml"


def test_the_shipped_example_is_valid():
    config = load_grid(ROOT / "deploy/mosquitto/grid.toml")
    assert [each.kind for each in config.constraint] == ["feeder", "transformer", "transformer"]


def test_a_utilitys_table_of_transformers_becomes_a_tree(tmp_path):
    table = shared_file("data/grid/ausnet-transformers.csv")
    path = write(tmp_path, f'{HEAD}[table]\nconstraints = "{table}"\nmeter_topic = "m/{{id}}"\n')
    constraints = fairsun_json("coordinate", path, "--check")["constraints"]
    feeders = [each for each in constraints if each["kind"] == "feeder"]
    assert (len(feeders), len(constraints)) == (4, 1531)
    assert sum(each["rated_w"] for each in feeders) == 17_042 * 5000
    assert sum(each["meters"] for each in constraints) == 1527


@pytest.mark.parametrize(
    "tree",
    [
        b"id,parent,kind,capacity_kw\nF1,,feeder,0\nT1,F1,,12.5\nT2,F1,,1\n",
        "ID;Parent;Kind;Capacity kW\r\nF1;;Feeder;0\r\nT1;F1;;12,5\r\nT2;F1;;1\r\n".encode(
            "utf-16"
        ),
        b"feeder,transformer,rating_kva\nF1,T1,12.5\nF1,T2,1\n",
    ],
)
def test_tables_read_as_people_save_them_and_the_grid_file_overrides_a_row(tmp_path, tree):
    text = f'{HEAD}{TABLE}sites = "sites.csv"\n{T1.replace("T1", "T2")}'
    sites = b"name,constraint,rated_kw,weight\na,T1,4.5,\nb,T2,3,2\n"
    config = load_grid(write(tmp_path, text, tree=tree, sites=sites))
    assert {(each.id, each.parent, each.kind, each.capacity_w) for each in config.constraint} == {
        ("F1", None, "feeder", 0),
        ("T1", "F1", "transformer", 12_500),
        ("T2", None, "transformer", 9000),
    }
    assert [(site.rated_w, site.weight) for site in config.site] == [(4500, 1), (3000, 2)]


@pytest.mark.parametrize(
    ("text", "tree", "named"),
    [
        (HEAD, None, "no constraint"),
        (HEAD + T1, None, "no arrays"),
        (f'{HEAD}{T1}parent = "T1"\n{SITE}', None, "cycle: `T1` -> `T1`"),
        (f'{HEAD}{T1}parent = "F9"\n{SITE}', None, "`T1` is an orphan: it hangs from `F9`"),
        (HEAD + T1 + SITE.replace("T1", "T7"), None, "Site `a` is an orphan"),
        (HEAD + T1 + SITE + SITE, None, "Two sites have the name `a`"),
        (HEAD + T1.replace("capacity_w", "capacity"), None, "Did you mean `capacity_w`"),
        (f"{HEAD}{T1}solar_fraction = 0.5\n", None, "give `T1` one of"),
        (f"version = 2\n{HEAD}", None, "newer Fairsun"),
        (f'fairness = "fast"\n{HEAD}{T1}installed_w = 1e6\narrays = 500', None, "at most 120"),
        (f'{HEAD}password = "x"\n{T1}{SITE}', None, "needs a `username`"),
        (HEAD + TABLE, None, "tree.csv"),
        (HEAD + TABLE, b"id,parent,capacity_kw,homes\nA,B,1,1\nB,A,1,1\n", "cycle: `A` -> `B`"),
        (HEAD + TABLE, b"id,parent,capacity_kw,homes\nA,B,1,1\n", "`A` is an orphan"),
        (HEAD + TABLE, b"id,capacity_kw\nA,1\nB,-4\n", "line 3"),
        (HEAD + TABLE, b"id,capacity_kw,kind\nA,1,pylon\n", "line 2"),
        (HEAD + TABLE, b"id,capacity_kw\nA,1\n,4\n", "line 3"),
        (HEAD + TABLE, b"id,capacity_kw,max_v\nA,1,\nB,,\n", "line 3: capacity_kw is empty"),
    ],
)
def test_a_bad_grid_gives_one_message_that_names_the_cause(tmp_path, text, tree, named):
    path = write(tmp_path, text, **({"tree": tree} if tree else {}))
    result = fairsun("coordinate", path, "--check")
    assert result.exit_code == 1
    assert named in result.stderr


def test_tables_give_phases_and_the_other_limits_and_the_check_shows_them(tmp_path):
    tree = b"id,capacity_kw,phase_capacity_kw,import_kw,max_v\nT1,100,35,80,253\nT2,50,,,\n"
    sites = b"name,constraint,rated_kw,phase\na,T1,5,L2\nb,T1,5,c\nc,T1,5,1\nd,T2,9,\n"
    path = write(tmp_path, f'{HEAD}{TABLE}sites = "sites.csv"\n', tree=tree, sites=sites)
    assert [site.phase for site in load_grid(path).site] == [2, 3, 1, None]
    first, second = fairsun_json("coordinate", path, "--check")["constraints"]
    assert (first["phase_capacity_w"], first["import_w"], first["max_v"]) == (35_000, 80_000, 253)
    assert second["max_v"] is None
    assert "253.0 V" in fairsun("coordinate", path, "--check").stdout


def test_a_row_may_hold_other_limits_alone_under_either_heading(tmp_path):
    tree = b"id,capacity_kw,import_w,import_kva,phase_import_kw,Vmax\nT1,,4000,5,2,253\n"
    (row,) = load_grid(write(tmp_path, HEAD + TABLE + SITE, tree=tree)).constraint
    assert (row.capacity_w, *row.import_limits, row.max_v) == (None, 4000, 5000, 2000, 253)


def test_a_phase_is_read_as_spreadsheets_write_it_or_refused_with_the_choices(tmp_path):
    text = f'{HEAD}{T1}[table]\nsites = "sites.csv"\n'
    sites = b"name,constraint,rated_kw,phase\na,T1,5,2.0\nb,T1,5,L1-L2-L3\n"
    assert [site.phase for site in load_grid(write(tmp_path, text, sites=sites)).site] == [2, None]
    result = fairsun("coordinate", write(tmp_path, text, sites=sites + b"c,T1,5,4\n"), "--check")
    assert "line 4: phase is `4`. Give 1 to 3" in result.stderr


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{T1}import_w = 5000\n", "`T1` needs a `meter`"),
        (f"{T1}max_v = 440\n", "between phases"),
        (f'{T1}[[constraint]]\nid = "F"\nmax_v = 253\n', "`F` has no site"),
        (f'{T1}max_v = 253\nimport_w = 5\nmeter = [{{ mqtt = {{ topic = "m" }} }}]\n', ""),
    ],
)
def test_the_check_warns_of_a_limit_that_cannot_be_held(tmp_path, text, warning):
    result = fairsun("coordinate", write(tmp_path, HEAD + text + SITE), "--check")
    assert result.exit_code == 0
    assert warning in result.stderr if warning else not result.stderr
