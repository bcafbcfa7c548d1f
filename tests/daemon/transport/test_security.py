"""CURVE on both links, the warning without it, and text from outside that stays text."""

import csv
import io
import stat

import numpy as np
import pytest
import zmq
import zmq.auth

from support import oracle
from support.processes import ANY_PORT, PATIENCE_S, free_endpoint, overriding, thetamle, wait_for
from support.wire import Peer, message
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.transport.curve import read_client_keys, read_key_pair, write_key_pair

SECURITY = """[security]
secret_key = "daemon.key_secret"
input_keys = ["mast.key"]
output_keys = ["readers"]
"""


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "readers").mkdir()
    for name in ("daemon", "mast", "readers/desk", "stranger"):
        write_key_pair(tmp_path / name)
    (tmp_path / "radar.toml").write_text(SECURITY)
    return tmp_path


def as_(keys, name, daemon="daemon"):
    return {"key": keys / f"{name}.key_secret", "daemon_key": keys / f"{daemon}.key"}


def answered(front_end, reader):
    front_end.send(oracle.frame(target=9))
    try:
        return reader.receive(0.1)[1]
    except TimeoutError:
        return None


def test_keygen_writes_certificates_that_zeromq_reads_and_keeps_the_secret(tmp_path):
    assert thetamle("keygen", tmp_path / "mast.v2").returncode == 0
    secret_file = tmp_path / "mast.v2.key_secret"
    public, secret = zmq.auth.load_certificate(secret_file)
    assert zmq.auth.load_certificate(tmp_path / "mast.v2.key") == (public, None)
    assert (zmq.curve_public(secret), stat.S_IMODE(secret_file.stat().st_mode)) == (public, 0o600)
    again = thetamle("keygen", tmp_path / "mast.v2")
    assert (again.returncode, "exists already" in again.stderr) == (2, True)
    assert read_key_pair(secret_file).secret == secret


@pytest.mark.parametrize("daemon_binds", [True, False])
def test_only_listed_keys_get_in_or_out(keys, start_daemon, cleanup, daemon_binds):
    ends = free_endpoint(), free_endpoint()
    binds = str(daemon_binds).lower()
    links = f"input.endpoint={ends[0]}", f"output.endpoint={ends[1]}"
    daemon = start_daemon(
        *links, f"input.bind={binds}", f"output.bind={binds}", config=keys / "radar.toml"
    )

    def refusals(link):
        return daemon.metric("connections_ended_total", link=link, reason="handshake")

    def front_end(**credentials):
        return Publisher(ends[0], bind=not daemon_binds, **credentials)

    def reader(**credentials):
        return Subscriber(ends[1], bind=not daemon_binds, **credentials)

    # No key, an unlisted one, and one that is listed for the other link.
    for credentials in ({}, as_(keys, "stranger"), as_(keys, "readers/desk")):
        before = refusals("input")
        with front_end(**credentials) as intruder:
            wait_for(lambda n=before: intruder.send(oracle.frame()) and refusals("input") > n)
            assert not intruder.wait_for_subscriber(0.2)
    assert daemon.metric("frames_received_total") == 0

    mast = cleanup(front_end(**as_(keys, "mast")))
    assert mast.wait_for_subscriber(PATIENCE_S)
    for credentials in ({}, as_(keys, "mast"), as_(keys, "readers/desk", daemon="stranger")):
        before = refusals("output")
        with reader(**credentials) as intruder:
            while refusals("output") == before:
                assert not answered(mast, intruder)
            assert not any(answered(mast, intruder) for _ in range(3))
    desk = cleanup(reader(**as_(keys, "readers/desk")))
    assert wait_for(lambda: answered(mast, desk)).detections[0].cell == 9
    assert daemon.logged("the client's key is not on the daemon's list")


def test_front_end_needs_only_zeromq_for_curve(keys, start_daemon, cleanup):
    daemon = start_daemon(config=keys / "radar.toml")
    front_end = cleanup(cleanup(zmq.Context()).socket(zmq.XPUB))
    front_end.rcvtimeo = 1000 * PATIENCE_S
    pair = zmq.auth.load_certificate(keys / "mast.key_secret")
    front_end.curve_publickey, front_end.curve_secretkey = pair
    front_end.curve_serverkey, _ = zmq.auth.load_certificate(keys / "daemon.key")
    front_end.connect(daemon.input_endpoint)
    front_end.recv()
    front_end.send_multipart([b"mast", message(oracle.frame())])
    assert wait_for(lambda: daemon.metric("frames_processed_total")) == 1


def test_commands_take_keys_and_say_when_theirs_is_refused(keys, start_daemon, start):
    daemon = start_daemon(config=keys / "radar.toml")
    (keys / "daemon.key_secret").unlink()  # a peer shares the configuration, and not the secret
    links = f"input.endpoint={daemon.input_endpoint}", f"output.endpoint={daemon.output_endpoint}"

    def command(*words, name):
        files = f"--key={keys / name}.key_secret", f"--daemon-key={keys}/daemon.key"
        shared = f"--config={keys}/radar.toml", *overriding(*links, "input.bind=true")
        return start(*words, *shared, *files)

    np.save(keys / "cube.npy", oracle.frame())
    stranger = command("watch", "--json", name="stranger")
    command("simulate", "--cells=64", name="mast")
    command("replay", keys / "cube.npy", "--loop", name="mast")
    desk = command("watch", "--json", name="readers/desk")
    wait_for(lambda: '"sim"' in desk.output and '"cube.npy"' in desk.output)
    stranger.wait_for_log("the client's key is not on the daemon's list")
    assert stranger.output == ""


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"daemon.key_secret"', '"daemon.key"', "has 0 secret-key lines"),
        ('"mast.key"', '"absent.key"', "absent.key: No such file"),
        ('"mast.key"', '"damaged.key"', "must be 40 Z85 characters"),
        ('"readers"', '"empty"', "holds no .key file"),
        ('["mast.key"]', "[]", "must name a file"),
        ("secret_key", "#", "needs security.secret_key"),
        ('\ninput_keys = ["mast.key"]\noutput_keys', "\n#", "protects nothing"),
        ("[security]", "[input]\nkind='gnuradio'\nshape=[9,8]\n[security]", "has no CURVE"),
    ],
)
def test_mistake_in_the_keys_is_named_and_never_means_no_protection(keys, old, new, complaint):
    (keys / "empty").mkdir()
    (keys / "damaged.key").write_text('curve\n    public-key = "too short"\n')
    (keys / "radar.toml").write_text(SECURITY.replace(old, new))

    def read():
        security = load_config(keys / "radar.toml").security
        return security.for_input, security.for_output

    with pytest.raises(ValueError, match=complaint):
        read()


def test_one_key_of_two_is_refused(keys):
    with pytest.raises(ValueError, match="needs both"):
        read_client_keys(keys / "mast.key_secret", None)


def test_binding_beyond_loopback_warns_unless_curve_guards_it(keys, start_daemon):
    everywhere = "input.endpoint=tcp://*:0", "output.endpoint=tcp://0.0.0.0:0", "http.listen=*:0"
    for settings, config, exposed in (
        (everywhere, None, 3),
        (everywhere, keys / "radar.toml", 1),
        ((f"input.endpoint=ipc://{keys}/in", "http.listen=localhost:0"), None, 0),
    ):
        log = start_daemon(*settings, config=config).log
        assert log.count("is open beyond this machine") == exposed


def test_defaults_are_on_loopback():
    config = load_config()
    addresses = config.input.endpoint, config.output.endpoint, config.http.listen
    assert all(address.removeprefix("tcp://").startswith("127.0.0.1:") for address in addresses)


def test_topic_stays_text_in_csv_and_in_the_log(start_daemon, start, cleanup):
    daemon, topic = start_daemon(), '=1+1,"\x1b[2J\n\u202e'
    peer = cleanup(Peer(daemon))
    watch = start("watch", "--csv", "--frames=1", f"--set=output.endpoint={daemon.output_endpoint}")
    frame = oracle.frame(target=9)
    frame[50] = 0
    wait_for(lambda: peer.ask(frame, topic=topic) and watch.process.poll() is not None)
    (row,) = csv.DictReader(io.StringIO(watch.output))
    assert row["topic"] == "'=1+1,\"\\x1b[2J\\n\\u202e"
    assert daemon.logged("2J")
    assert all(line.isprintable() and line[:2] == "20" for line in daemon.log.splitlines())


def test_file_name_stays_text_in_an_error(tmp_path):
    failed = thetamle("detect", tmp_path / "a\x1b[2J\n.npy", f"--set=output.endpoint={ANY_PORT}")
    assert failed.stderr == f"error: {tmp_path}/a\\x1b[2J\\n.npy: No such file or directory\n"
