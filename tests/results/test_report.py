import base64
import http.server
import io
import re
import shutil
import subprocess
import threading
from html.parser import HTMLParser

import pandas as pd
import pytest
from matplotlib.image import imread

import jc_jax as jc
from jc_jax.plots.event_checks import default_against
from jc_jax.report import figures
from jc_jax.report.figures import NAMES
from tests.results.made_up import HOSTILE, HOSTILE_LEVEL, hostile_study, made_up, pbc_model

CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def without_data(fit, folder):
    fit.save(folder / "saved")
    return jc.load(folder / "saved")


@pytest.fixture(scope="module")
def hostile_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    fit = made_up(*hostile_study(), replicate_limits=[(slice(20), 0, 1)])
    without_data(fit, folder).export(folder / "new" / "out")
    return folder / "new" / "out"


@pytest.fixture(scope="module")
def page(hostile_folder):
    return Page((hostile_folder / "report.html").read_text(encoding="utf-8"))


def test_a_report_has_the_data_the_estimates_the_warnings_and_the_methods(page):
    for expected in (
        "Used 312 subjects",
        "Left out 642 visits",
        "to unbounded",
        "20 of 200 bootstrap replicates diverged",
        jc.Calibration().explain(),
        "doi:10.1214/10-AOAS339",
        "loaded without its data",
    ):
        assert expected in page.text


def test_a_report_holds_its_pictures_and_refers_to_nothing_else(page):
    targets = {f"#{heading['id']}" for heading in page.all("h2")}
    sources = [
        value
        for _, pairs in page.tags
        for key, value in pairs.items()
        if key in ("src", "href") and value not in targets
    ]
    assert len(sources) == len(page.all("img")) == 4
    for source in sources:
        picture = imread(
            io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))
        )
        assert picture.std() > 0.02


def test_a_report_opens_with_its_contents_the_result_and_the_forest_plot(page):
    landmarks = [tag for tag, _ in page.tags if tag in ("nav", "h2", "table", "img")]
    assert landmarks[:5] == ["nav", "h2", "table", "img", "h2"]
    assert page.all("img")[0]["alt"].startswith("The associations, per unit")
    links = [link["href"] for link in page.all("a")]
    assert links == [*(f"#{heading['id']}" for heading in page.all("h2")), "#warnings"]


def test_names_stay_text_in_a_report(page):
    assert not page.all("script")
    assert not [key for _, pairs in page.tags for key in pairs if key.startswith("on")]
    for name in (*HOSTILE[:3], HOSTILE_LEVEL):
        assert name in page.text
    assert "\x1b" not in page.text


def test_an_export_can_be_loaded_and_its_table_is_safe(hostile_folder):
    table, fit = pd.read_csv(hostile_folder / "estimates.csv"), jc.load(hostile_folder)
    pd.testing.assert_series_equal(table.conf_high, fit.tidy().conf_high)
    assert table.term[1] == "'=1+1"
    assert (hostile_folder / "diagnostics.txt").read_text("utf-8") == f"{fit.diagnostics}\n"


def test_an_export_replaces_an_earlier_one_and_spares_other_files(hostile_folder, tmp_path):
    folder = shutil.copytree(hostile_folder, tmp_path / "out")
    (folder / "mine.png").touch()
    model = pbc_model([jc.Marker("bili", association=jc.Association(interaction="sex"))])
    written = without_data(made_up(model, method=jc.Observed(), replicates=5), tmp_path).export(
        folder
    )
    assert set(folder.iterdir()) == {*written, folder / "mine.png"}
    assert {path.name for path in written if path.suffix == ".png"} == {
        "forest.png",
        "forest-per-sd.png",
        "hazard-ratios.png",
    }
    assert "Not drawn: A distribution needs 10" in (folder / "report.html").read_text("utf-8")
    assert (folder / "estimates.csv").read_bytes().startswith("\ufeffparameter".encode())


def test_a_panel_that_cannot_be_drawn_leaves_no_blank_in_its_picture():
    def draws(ax):
        ax.plot([0, 1])

    def refuses(ax):
        raise jc.DataError("There is nothing to draw.")

    plan = figures._FigurePlan("name", "Caption.", [draws], (3, 2))
    alone, beside = (
        figures._draw(plan._replace(panels=panels), ()) for panels in ([draws], [refuses, draws])
    )
    assert beside.pixels.tobytes() == alone.pixels.tobytes()
    assert beside.caption == "Caption. Not drawn: There is nothing to draw."


@pytest.mark.parametrize(
    ("late", "covariates", "expected"),
    [
        ([], [], "log(bili)"),
        (["bili"], [], "albumin"),
        (["bili", "albumin"], ["sex", "age"], "age"),
        (["bili", "albumin"], ["sex"], None),
    ],
)
def test_a_report_draws_martingale_residuals_only_against_what_is_known_at_entry(
    late, covariates, expected
):
    visits = jc.datasets.pbc()
    visits.loc[(visits.day == 0) & (visits.id > 3), late] = float("nan")
    model = pbc_model(grid=None, covariates=covariates)
    fit = made_up(model, visits, method=jc.Exact(), replicates=0, std_error=0.1)
    assert default_against(fit, fit._study) == expected
    plans = {plan.name: plan for plan in figures._data_plans(fit, fit._study)}
    assert len(plans["event-residuals"].panels) == (1 if expected is None else 2)


def test_a_file_in_place_of_the_folder_is_a_data_error(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(jc.DataError, match="Cannot use the folder"):
        made_up().export(tmp_path / "out")


@pytest.mark.slow
def test_with_the_data_a_report_has_every_plot_and_the_data_warnings(tmp_path):
    model, visits = pbc_model(["log(bili)"]), jc.datasets.pbc()
    visits = pd.concat([visits, visits[:1]])
    with pytest.warns(jc.DataWarning) as caught:
        fit = made_up(model, visits, replicates=20)
    fit = jc.Fit(fit._record, fit._study, tuple(str(warning.message) for warning in caught))
    written = fit.export(tmp_path / "out")
    without_a_grid = ("baseline", "associations-over-time", "event-residuals")
    with_a_penalty = ("penalty-path", "penalty-choice")
    with_a_shape = ("hazard-ratios", "hazard-form")
    names = [name for name in NAMES if name not in without_a_grid + with_a_penalty + with_a_shape]
    assert [path.stem for path in written if path.suffix == ".png"] == names
    assert fit.data_warnings[0] in Page(written[-1].read_text("utf-8")).text
    jc.load(tmp_path / "out").report(tmp_path / "again.html", visits)
    assert len(Page((tmp_path / "again.html").read_text("utf-8")).all("img")) == len(names)


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_browser_shows_the_report_on_a_phone_runs_nothing_and_fetches_nothing(
    hostile_folder, tmp_path
):
    # The report forbids scripts, so a page around it measures it. Its policy is also tried
    # without, to show that escaping alone keeps the names inert.
    report = (hostile_folder / "report.html").read_bytes()
    probe = b"""<iframe src="/report" width="380"></iframe><iframe src="/bare" width="380"></iframe>
        <script>onload = () => document.body.textContent = [0, 1].map(i => {
          const page = frames[i].document, root = page.documentElement;
          const drawn = [...page.images].filter(image => image.naturalWidth > 300).length;
          return [drawn, page.title.slice(0, 11), root.scrollWidth <= root.clientWidth];
        }).join(";")</script>"""
    bare = re.sub(rb"<meta http-equiv[^>]*>", b"", report)
    pages, asked = {"/": probe, "/report": report, "/bare": bare}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(pages.get(self.path, b""))

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
        address = f"http://127.0.0.1:{server.server_port}/"
        command = [CHROMIUM, *options, f"--user-data-dir={tmp_path}", "--dump-dom", address]
        shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        server.shutdown()
    assert "4,Joint model,true;4,Joint model,true" in shown
    assert set(asked) - {"/favicon.ico"} == set(pages)
