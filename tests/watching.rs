//! Status, metrics and the page of a live box, read by the real tools.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    path::Path,
    thread::{self, sleep},
    time::Duration,
};

use fecwire::os::{netlink::Cable, netns::Namespace};
use serde_json::Value;

use crate::support::{
    have_program,
    process::{Running, command, fecwire, run},
    rig::{Configured, Rig, exec},
    shared_capture, ts,
};

const HTTP: &str = "127.0.0.1:9464";
const NAME: &str = "<img src=x onerror=alert(1)> \"Kids\" \\ & co";

/// A decoder with a channel that is repaired, one that loses packets, and one that is silent.
fn with_traffic(watch: impl FnOnce(&Rig, &Namespace)) {
    let Some(rig) = Rig::new(3, Cable::default()) else { return };
    exec(&rig.boxes[2], "ip", "link set lo up");
    let flows = format!(
        "[[flow]]\nname = 'News'\nmatch = '239.1.1.1:5000'\n[[flow]]\nname = '{NAME}'\nmatch = '239.1.1.2:5000'\nn = 42\n\
         [[flow]]\nname = 'Off air'\nmatch = '239.1.1.3:5000'"
    );
    let _encoder = Configured::start(&rig.boxes[0], &format!("mode = 'encode'\nn = 64\n{flows}"));
    let _path = rig.fecwire(1, "impair --loss 8%");
    let _decoder =
        Configured::start(&rig.boxes[2], &format!("mode = 'decode'\nhttp = '{HTTP}'\n{flows}"));
    let source = "-v error -re -f lavfi -i testsrc2=size=320x180 -t 40 -c:v mpeg2video -b:v 3M -f rtp_mpegts";
    let stream = |n| {
        rig.headend.run(|| {
            Running::start(
                &mut command(
                    "ffmpeg",
                    &format!("{source} rtp://239.1.1.{n}:5000?localaddr=10.77.0.1"),
                ),
                "",
            )
        })
    };
    let _streams = [1, 2].map(stream);
    sleep(Duration::from_secs(4));
    watch(&rig, &rig.boxes[2]);
}

fn ask(inside: &Namespace, address: &str, request: &str) -> String {
    let mut stream = inside.run(|| TcpStream::connect(address).unwrap());
    stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

fn get(inside: &Namespace, address: &str, path: &str) -> String {
    ask(inside, address, &format!("GET {path} HTTP/1.0\r\n\r\n"))
        .split_once("\r\n\r\n")
        .unwrap()
        .1
        .into()
}

#[test]
fn status_metrics_and_the_page_show_the_channel_in_trouble() {
    if !["ffmpeg", "promtool", "chromium"].into_iter().all(have_program) {
        return;
    }
    with_traffic(|rig, inside| {
        let status = inside.run(|| fecwire("status --json")).json();
        let [worst, news] = [0, 1].map(|index| &status["flows"][index]);
        assert_eq!(
            [
                &worst["name"],
                &worst["recent"]["state"],
                &news["recent"]["state"],
                &status["unseen"][0]["name"]
            ],
            [NAME, "losing", "repairing", "Off air"]
        );
        let errors =
            |side: &str| news["transport_stream"][side]["continuity_errors"].as_u64().unwrap();
        assert!(errors("before") > 10 && errors("after") == 0, "{news}");
        let text = String::from_utf8(inside.run(|| fecwire("status")).ok()).unwrap();
        assert!(text.lines().nth(2).unwrap().starts_with(NAME), "{text}");
        rig.viewer.run(|| fecwire("status")).failed(1, "no box is running");

        let metrics = get(inside, HTTP, "/metrics");
        run(&mut command("promtool", "check metrics"), metrics.as_bytes()).ok();
        let repaired = metrics.lines().find(|line| {
            line.starts_with("fecwire_packets_repaired_total") && line.contains("name=\"News\"")
        });
        assert!(
            repaired.unwrap().rsplit(' ').next().unwrap().parse().ok() >= news["repaired"].as_u64()
        );
        let names =
            metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")).collect::<Vec<_>>();
        assert!(
            include_str!("golden/metrics-v1.txt").lines().all(|name| names.contains(&name)),
            "{}",
            names.join("\n")
        );

        let profile = tempfile::tempdir().unwrap();
        let browser = format!(
            "--headless --no-sandbox --disable-gpu --user-data-dir={} --dump-dom http://{HTTP}/",
            profile.path().display()
        );
        let page = exec(inside, "chromium", &browser);
        assert!(
            page.contains("1 of 3 channels is losing packets</h1>") && !page.contains("<img"),
            "{page}"
        );
        assert!(page.find("&lt;img src=x").unwrap() < page.find("Off air").unwrap());

        assert_eq!(get(inside, HTTP, "/healthz"), "ok\n");
        exec(inside, "ip", "link set out down");
        sleep(Duration::from_millis(400));
        assert!(ask(inside, HTTP, "GET /healthz HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 503"));
    });
}

#[test]
fn a_live_box_counts_an_outage_and_warns_of_split_parity() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let inside = &rig.boxes[0];
    exec(inside, "ip", "link set lo up");
    let mut encoder = rig.fecwire(0, &format!("encode --flow multicast --http {HTTP}"));
    let sender = rig.sender().unwrap();
    let send = |payloads: &[Vec<u8>]| {
        for payload in payloads {
            sender.send_to(payload, "239.1.1.1:5000").unwrap();
            sleep(Duration::from_millis(1));
        }
    };
    let payloads = ts::cut(&ts::packets(800, 188, 0.0), 1472);
    send(&payloads[..50]);
    encoder.wait_for("is split");
    sleep(Duration::from_millis(2500));
    send(&payloads[50..]);
    let has_outage = |_| {
        sleep(Duration::from_millis(200));
        let metrics = get(inside, HTTP, "/metrics");
        metrics
            .lines()
            .any(|line| line.starts_with("fecwire_flow_outages_total") && line.ends_with(" 1"))
    };
    assert!((0..25).any(has_outage));
    let text = String::from_utf8(inside.run(|| fecwire("status")).ok()).unwrap();
    assert!(text.contains("outages: 1") && text.contains("is split"), "{text}");
}

#[test]
fn bad_and_idle_clients_get_a_refusal_and_block_nobody() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let inside = &rig.boxes[0];
    exec(inside, "ip", "link set lo up");
    let _box = rig.fecwire(0, &format!("decode --flow multicast --http {HTTP}"));
    let _idle: Vec<TcpStream> =
        (0..100).map(|_| inside.run(|| TcpStream::connect(HTTP).unwrap())).collect();
    for (request, status) in [
        ("GET /metrics?x=1 HTTP/1.1\r\n\r\n", 200),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n", 405),
        ("GET /../etc/passwd HTTP/1.1\r\n\r\n", 404),
        ("\u{1}\u{2}\r\n\r\n", 400),
        (&format!("GET /{}", "a".repeat(20_000)), 431),
    ] {
        assert!(ask(inside, HTTP, request).starts_with(&format!("HTTP/1.1 {status}")), "{status}");
    }
    assert!(ask(inside, HTTP, "HEAD / HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn a_real_prometheus_answers_the_dashboard_and_raises_the_alerts() {
    if !["ffmpeg", "prometheus", "promtool"].into_iter().all(have_program) {
        return;
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    run(command("promtool", "test rules").arg(root.join("tests/alerts.yml")), &[]).ok();
    with_traffic(|_, inside| {
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "global: {{ scrape_interval: 500ms, evaluation_interval: 1s }}\nrule_files: [{}]\n\
             scrape_configs: [{{ job_name: fecwire, static_configs: [{{ targets: ['{HTTP}'] }}] }}]",
            root.join("deploy/monitoring/alerts.yml").display()
        );
        fs::write(folder.path().join("config"), config).unwrap();
        let flags =
            "--config.file=config --storage.tsdb.path=data --web.listen-address=127.0.0.1:9090";
        let _prometheus = inside.run(|| {
            Running::start(command("prometheus", flags).current_dir(&folder), "ready to receive")
        });
        let query = |expression: &str| {
            let escaped: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
            let answer: Value = serde_json::from_str(&get(
                inside,
                "127.0.0.1:9090",
                &format!("/api/v1/query?query={escaped}"),
            ))
            .unwrap();
            answer["data"]["result"]
                .as_array()
                .unwrap_or_else(|| panic!("{expression}: {answer}"))
                .clone()
        };
        let firing = (0..100)
            .map(|_| {
                (thread::sleep(Duration::from_millis(250)), query("ALERTS{alertstate='firing'}")).1
            })
            .find(|alerts| !alerts.is_empty())
            .unwrap();
        assert_eq!((firing.len(), &firing[0]["metric"]["name"]), (1, &NAME.into()));
        let dashboard: Value =
            serde_json::from_str(include_str!("../deploy/monitoring/dashboard.json")).unwrap();
        for panel in dashboard["panels"].as_array().unwrap() {
            let expression = panel["targets"][0]["expr"]
                .as_str()
                .unwrap()
                .replace("$box", ".*")
                .replace("$channel", ".*");
            assert!(
                !query(&expression.replace("$__rate_interval", "1m")).is_empty(),
                "{expression}"
            );
        }
    });
}

#[test]
fn continuity_errors_are_those_that_tshark_counts() {
    for (name, flow, decode_as) in [
        ("plain-udp-ts.pcap", "233.112.3.40:5500", "5500,mp2t"),
        ("st2022-1-6x10.pcap", "227.40.50.60:8196", "8196,rtp"),
        ("operator-rs-100+5-pppoe.pcap", "239.81.0.195:4056", "4056,rtp"),
    ] {
        let Some(whole) = shared_capture(name).filter(|_| have_program("tshark")) else { return };
        let lossy = crate::support::process::filter("impair --loss 7% --seed 2", &whole).ok();
        for (capture, has_loss) in [(whole, false), (lossy, true)] {
            let flags = format!(
                "-r - -d udp.port=={decode_as} -T fields -e mp2t.analysis.drops -e mp2t.analysis.skips"
            );
            let fields =
                String::from_utf8(run(&mut command("tshark", &flags), &capture).ok()).unwrap();
            let skips: Vec<u64> = fields
                .lines()
                .flat_map(|line| line.split('\t').nth(1).unwrap().split(','))
                .filter_map(|skip| skip.parse().ok())
                .collect();
            let arguments = format!("decode --flow {flow} --read - --write /dev/null --report -");
            let report =
                run(&mut command(crate::support::process::FECWIRE, &arguments), &capture).json();
            let ours = &report["flows"][0]["transport_stream"]["before"];
            assert_eq!(ours["continuity_errors"], skips.len(), "{name}");
            // RTP's numbers also show the null packets and the long gaps that the counters miss.
            let by_numbers = 7 * report["totals"]["lost"].as_u64().unwrap();
            let lost = if decode_as.ends_with("rtp") { by_numbers } else { skips.iter().sum() };
            assert_eq!(ours["lost_packets"], lost, "{name}");
            assert!(!(has_loss && name.starts_with("operator") && skips.is_empty()));
        }
    }
}

#[test]
fn the_dissector_reads_every_kind_of_parity() {
    if !have_program("tshark") {
        return;
    }
    // tshark runs no Lua as root.
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("fecwire.lua"), include_str!("../deploy/fecwire.lua")).unwrap();
    run(command("chmod", "-R a+rX").arg(folder.path()), &[]).ok();
    let user = if nix::unistd::Uid::effective().is_root() {
        "--reuid 65534 --regid 65534 --clear-groups"
    } else {
        ""
    };
    let fields = "-e fecwire.k -e fecwire.index -e fecwire.protects -e fecwire.data -e _ws.expert";
    let arguments = format!(
        "{user} tshark -X lua_script:fecwire.lua -r - -Y udp.dstport==5006 -T fields {fields}"
    );
    for name in ["usual", "lanes-and-parts", "one-column"] {
        let capture = fs::read(
            Path::new(env!("CARGO_MANIFEST_DIR"))
                .join(format!("../tests/golden/parity-v1/{name}.pcap")),
        )
        .unwrap();
        let text = run(
            command("setpriv", &arguments).current_dir(&folder).env("HOME", folder.path()),
            &capture,
        )
        .ok();
        let (text, frames) =
            (String::from_utf8(text).unwrap(), crate::support::pcap::read(&capture).1);
        let parity: Vec<&[u8]> = frames
            .iter()
            .map(|(_, frame)| &frame[42..])
            .filter(|payload| payload.get(12..16) == Some(b"FECW"))
            .collect();
        assert!(text.lines().count() == parity.len() && !parity.is_empty(), "{text}");
        for (line, parity) in text.lines().zip(parity) {
            let [k, index, members, data, complaint] = line.split('\t').collect::<Vec<_>>()[..]
            else {
                panic!("{line}")
            };
            assert_eq!(
                (k.parse(), index.parse(), members.split(',').count(), complaint),
                (Ok(parity[18]), Ok(parity[19]), parity[18].into(), "")
            );
            assert!(
                parity[40] != 0
                    || data.len() / 2 == usize::from(u16::from_be_bytes([parity[34], parity[35]]))
            );
        }
    }
}
