"""Which frames of a film are picked."""

import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import cv2
import numpy as np
import pytest
from archives import LETTER, page
from packing import filmed, walked

from coremark_pipelines.containers import shots
from coremark_pipelines.containers.members import Unopened
from coremark_pipelines.containers.shots import pick_frames
from coremark_pipelines.containers.video import Frame, is_video, sampled, video_frames
from coremark_pipelines.options import Limits

ONE, TWO = (np.asarray(page(seed, LETTER).convert("L").reduce(3)) for seed in (1, 2))
DESKTOP = np.full((240, 480), 90, np.uint8)


def screen(shown, top=0):
    frame = DESKTOP.copy()
    frame[20:, 10 : 10 + shown.shape[1]] = shown[top : top + 220]
    return frame


def picked(frames):
    return [
        each.number - 1 for each in pick_frames(Frame(n + 1, n / 5, grey) for n, grey in enumerate(frames))
    ]


def test_a_minute_of_a_still_page_is_one_frame_whatever_the_pointer_does():
    frames = (cv2.circle(screen(ONE), (n // 10 * 15, 100), 5, 0, -1) for n in range(300))
    assert len(picked(frames)) == 1


def test_each_page_is_picked_however_briefly_it_shows_and_an_empty_screen_is_not():
    assert picked([DESKTOP, screen(ONE), screen(TWO), DESKTOP, DESKTOP, screen(ONE)]) == [1, 2, 5]


def test_a_scrolled_page_is_picked_often_enough_to_show_every_line():
    tops = [*range(0, 180, 6), 180, 180]
    shown = [tops[number] for number in picked(screen(ONE, top) for top in tops)]
    assert 2 <= len(shown) <= 5
    assert shown[0] < 80
    assert shown[-1] == 180
    assert max(np.diff(shown)) < 160


def test_the_sharpest_frame_of_a_shaking_camera_is_picked():
    def shaken(number):
        motion = cv2.getRotationMatrix2D((240, 120), np.sin(number), 1)
        motion[:, 2] += 6 * np.sin(number / 2), 4 * np.cos(number)
        frame = cv2.warpAffine(screen(ONE), motion, (480, 240), flags=cv2.INTER_CUBIC, borderValue=90)
        return cv2.GaussianBlur(frame, (0, 0), 0.3 if number == 7 else 1.0)

    assert picked(map(shaken, range(15))) == [7]


def test_a_copy_whose_strokes_alone_differ_is_picked_too():
    other = ONE.copy()
    other[::7] = np.roll(ONE, 1, axis=1)[::7]
    assert len(picked([screen(ONE)] * 3 + [screen(other)] * 3)) == 2


def test_footage_that_never_rests_gives_a_frame_a_second(monkeypatch):
    monkeypatch.setattr(shots, "BURST_SHOTS", 2)
    random = np.random.default_rng(0)
    assert 9 <= len(picked(random.integers(0, 256, (64, 64), np.uint8) for _ in range(50))) <= 13


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "mp4v"), ("a.avi", "MJPG"), ("a.mkv", "mp4v")])
def test_a_video_is_known_by_its_content_and_gives_five_frames_a_second(tmp_path, name, codec):
    content = filmed(tmp_path / name, [screen(ONE)] * 20, 20, codec).read_bytes()
    assert is_video(content[:4096])
    frames = list(video_frames(io.BytesIO(content), Limits()))
    assert [(each.number, round(each.seconds, 2)) for each in frames] == [
        (1 + 4 * n, n / 5) for n in range(5)
    ]
    assert np.abs(frames[-1].grey - screen(ONE).astype(float)).mean() < 6


def test_the_frame_before_a_recorders_pause_is_looked_at():
    times = [0, 0.03, 0.06, 0.09, 5, 5.03, 5.06]
    assert [each.seconds for each in sampled(times, lambda: DESKTOP, rate=1.4)] == [0, 0.09, 5, 5.06]


def test_a_video_that_is_cut_short_says_so(tmp_path):
    frames = [screen(ONE, 3 * n) for n in range(30)]
    matroska, mp4 = (filmed(tmp_path / name, frames).read_bytes() for name in ("a.mkv", "a.mp4"))
    seen = []
    with pytest.raises(EOFError):
        seen.extend(video_frames(io.BytesIO(matroska[: len(matroska) // 2]), Limits()))
    assert seen
    with pytest.raises(Unopened, match="cut short"):
        next(video_frames(io.BytesIO(mp4[: len(mp4) // 2]), Limits()))


def test_no_url_in_a_suspect_is_fetched():
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/leak.ts"
        playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n".encode()
        for content in (playlist, f'<html><img src="{url}">'.encode()):
            assert walked(content, "leak.m3u8")[None].startswith("NotADocument")
        with pytest.raises(Unopened):
            next(video_frames(io.BytesIO(playlist), Limits()))
        server.shutdown()
    assert not asked
