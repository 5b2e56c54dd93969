//! Config files and playlists, as people write and save them.

use std::{fs, path::Path};

use crate::support::{
    frames::Shape,
    pcap,
    process::{Ended, FECWIRE, command, run},
    stream::Stream,
};

const HEAD: &str = "mode = \"encode\"\nin = \"eth1\"\nout = \"eth2\"\n";
const NEWS: &str = "[[flow]]\nname = \"Zprávy\"\nmatch = \"239.1.1.1:5000\"\n";
const LIST: &str = include_str!("golden/config-v1/channels.m3u");

fn with_files(action: &str, config: &[u8], list: &[u8], input: &[u8]) -> Ended {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("box.toml"), config).unwrap();
    fs::write(folder.path().join("list.m3u"), list).unwrap();
    run(command(FECWIRE, action).arg(folder.path().join("box.toml")), input)
}

fn check(config: impl AsRef<[u8]>, list: impl AsRef<[u8]>) -> Ended {
    with_files("check", config.as_ref(), list.as_ref(), &[])
}

fn words(output: Vec<u8>) -> String {
    String::from_utf8(output).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let wide =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        wide(&windows, u16::to_le_bytes),
        wide(&windows, u16::to_be_bytes),
        wide(text, u16::to_le_bytes),
        windows.into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \t\n\n").trim_end().into(),
    ]
}

fn legacy(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1250.encode(text).0.into()
}

#[test]
fn configs_of_version_1_still_open_whole() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let check = |name: &str| words(run(command(FECWIRE, "check").arg(root.join(name)), &[]).ok());
    assert_eq!(
        check("tests/golden/config-v1/every-key.toml"),
        "Sport, live 239.1.1.2:5000 encode Contribution 10.0.0.9@232.1.1.1:6000 encode \
         Base [ff3e::1]:5000 decode Detail [ff3e::2]:5000 decode Zprávy ČT 239.1.1.1:5000 encode \
         Film 239.1.1.3:1234 encode OK: encode from eth1 to eth2, and decode back, 6 flows"
    );
    assert!(
        check("tests/golden/config-v1/relay.toml").contains("239.1.1.2:5010 to 127.0.0.1:5010")
    );
    assert!(check("deploy/package/fecwire.toml").ends_with("1 flow"));
}

#[test]
fn every_commented_key_of_the_example_works() {
    let example =
        include_str!("../deploy/package/fecwire.toml").replace("channels.m3u", "list.m3u");
    let lines = example
        .lines()
        .filter(|line| !line.starts_with("# "))
        .map(|line| line.trim_start_matches('#'));
    assert!(
        words(check(lines.collect::<Vec<_>>().join("\n"), LIST).ok())
            .ends_with("decode back, 5 flows")
    );
}

#[test]
fn files_give_the_same_however_they_are_saved() {
    let config = format!("{HEAD}playlist = 'list.m3u'\n{NEWS}");
    let expected = check(&config, LIST).ok();
    assert!(words(expected.clone()).starts_with("Zprávy 239.1.1.1:5000 encode Sport, live"));
    for (config, list) in saved_forms(&config).into_iter().zip(saved_forms(LIST)) {
        assert_eq!(check(config, list).ok(), expected);
    }
    let shouted = config.replace("mode = \"encode", "MODE = \"Encode").replace("flow", "Flow");
    assert_eq!(
        check(shouted, LIST.replace("rtp", "RTP").replace("EXTINF", "extinf")).ok(),
        expected
    );
    assert_eq!(
        check(legacy(&format!("encoding = \"cp1250\"\n{config}")), legacy(LIST)).ok(),
        expected
    );
    assert_eq!(
        check(&config, legacy(&LIST.replace("U\n", "U\n#EXTENC: windows-1250\n"))).ok(),
        expected
    );
    assert_eq!(check([&legacy("# Zprávy\n")[..], config.as_bytes()].concat(), LIST).ok(), expected);
    check(legacy(&config), LIST).failed(1, "line 6: `name`: this value is not UTF-8");
    check(&config, legacy(LIST)).failed(1, "list.m3u, line 2: this name is not UTF-8");
}

const TEXT_LIST: &str = "Zprávy,#genre#\nZprávy ČT,rtp://@239.1.1.1:5000$HD\n\
    Sport, live,https://example.com/a.m3u8#igmp://239.1.1.2:5000\n\
    Film,http://192.168.1.1:4022/udp/239.1.1.3~1234\nWeb only,https://example.com/live.m3u8\n";

const XSPF: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<playlist xmlns="http://xspf.org/ns/0/" xmlns:vlc="http://www.videolan.org/vlc/playlist/ns/0/">
  <title>Channels</title>
  <trackList>
    <track><location>rtp://%40239.1.1.1:5000</location><title>Zpr&#225;vy ČT</title></track>
    <!-- <track><location>rtp://@239.9.9.9:5000</location></track> -->
    <track>
      <title><![CDATA[Sport, live]]></title>
      <location>
        udp://@239.1.1.2:5000?ttl=1&amp;reuse=1
      </location>
      <extension application="http://www.videolan.org/vlc/playlist/0"><vlc:id>1</vlc:id></extension>
    </track>
    <track><title>Film</title><location>http://192.168.1.1:4022/udp/239.1.1.3%5E1234</location></track>
    <track><title>Web only</title><location>https://example.com/live.m3u8</location></track>
  </trackList>
</playlist>
"#;

#[test]
fn text_lists_and_xspf_give_the_same_channels_as_m3u() {
    let config = format!("{HEAD}playlist = 'list.m3u'\n");
    let expected = check(&config, LIST).ok();
    let spreadsheet = "\"Zprávy ČT\";\"rtp://@239.1.1.1:5000\";\n\"Sport, live\"\t239.1.1.2:5000\n;;\n\
                       udp://239.1.1.3:1234, Film\nWeb only，https://example.com/live.m3u8\n";
    let declared = legacy(&XSPF.replace("UTF-8", "windows-1250"));
    let lists = [TEXT_LIST, spreadsheet, XSPF].into_iter().flat_map(saved_forms);
    for list in lists.chain([declared]) {
        let ended = check(&config, &list);
        assert!(ended.stderr.contains("1 of its entries"), "{}", ended.stderr);
        assert_eq!(words(ended.ok()), words(expected.clone()));
    }
    check(&config, XSPF.replace("&amp;", "&")).failed(1, "line 10: this is not well-formed XML");
    check(&config, XSPF.replace(".1.1.1:", ".1.1:")).failed(1, "line 5: \"239.1.1\" is not");
    check(&config, legacy(TEXT_LIST)).failed(1, "line 2: this name is not UTF-8");
}

#[test]
fn a_playlists_sources_select_only_their_senders() {
    let from = |source: &str| Shape { source: source.parse().unwrap(), ..Shape::default() };
    let streams =
        ["10.0.0.1", "10.0.0.2", "10.0.0.3"].map(|source| Stream::rtp(from(source)).send(5));
    let frames = pcap::write(&streams.iter().flat_map(Stream::timed).collect());
    let config =
        "mode = 'encode'\nread = '-'\nwrite = '/dev/null'\nreport = '-'\nplaylist = 'list.m3u'";
    let list = "News,udp://239.1.1.1:5000?sources=10.0.0.3,10.0.0.1,checked";
    let report = with_files("run", config.as_bytes(), list.as_bytes(), &frames).json();
    let sources = report["flows"].as_array().unwrap().iter().map(|flow| &flow["source"]);
    assert_eq!(Vec::from_iter(sources), ["10.0.0.1", "10.0.0.3"]);
}

#[test]
fn mistakes_show_their_line_and_cause() {
    for (top, own, cause) in [
        (
            "block-tme = '1s'",
            "",
            "line 4: there is no key `block-tme`: the nearest is `block-time`\n  4 | block-tme",
        ),
        ("", "mach = 1", "line 8: there is no key `mach`: the nearest is `match`"),
        ("latency = 200", "", "line 4: `latency`: give a time"),
        ("latency = 200ms", "", "line 4"),
        ("output = “paced”", "", "plain quotes"),
        ("output = 'sorted'", "", "choose from ordered, paced, immediate"),
        ("block-time = '1,500ms'", "", "can be read two ways"),
        ("k = 'many'", "", "whole number"),
        ("k = 10\nK = 12", "", "line 5: `k` is given twice"),
        ("n = 50", "k = 60", "line 8: `k`, `n`: K = 60 and N = 50 make no code"),
        ("", "http = ':80'", "for the whole box"),
        ("name = 'x'", "", "for one flow"),
        ("", "parity-port = 5000", "the media's own"),
        (
            "",
            "[[flow]]\nmatch = '239.1.1.1:5006'",
            "line 7: the parity of Zprávy would go to port 5006, and collide",
        ),
        ("scheme = 'st2022-1'", "[[flow]]\nmatch = '239.1.0.0/16:5004'", "port 5004, and collide"),
        ("", "[[flow]]\nmatch = 'rtp://@239.1.1.1:5000'", "same flow as Zprávy"),
        ("", "[[flow]]\nname = 'x'", "line 8: a flow needs either match"),
        ("", "[[flow]]\nmatch = '239.1.1:5000'", "line 9: \"239.1.1\" is not an IP address"),
        ("", "mode = 'decode'", "beside flows that go the usual way"),
        ("playlist = 'none.m3u'", "", "line 4: cannot read"),
        ("playlist = 'box.toml'", "", "no rtp:// or udp:// channel"),
        ("adapt = '41..60'", "", "line 4: `adapt` follows"),
        ("layers = '4,4'", "[[flow]]\nmatch = '239.2.1.1:5000'", "is a layer of one flow"),
        ("to = '10.0.0.1'", "", "for a relay"),
    ] {
        check(format!("{HEAD}{top}\n{NEWS}{own}"), "").failed(1, cause);
    }
    check(HEAD, "").failed(1, "it needs a [[flow]]");
    check(NEWS, "").failed(1, "it needs mode");
    check(format!("mode = 'decode'\n{NEWS}"), "").failed(1, "it needs in");
    let warned = check(format!("{HEAD}latency = '1s'\n{NEWS}"), "");
    assert!(warned.stderr.contains("`latency` does nothing") && warned.code == Some(0));
}

#[test]
fn a_flow_takes_its_own_keys_over_the_boxes() {
    let streams = [1, 2, 3].map(|n| Stream::rtp(Shape::to(&format!("239.1.1.{n}:5000"))).send(40));
    let mut frames: Vec<_> = streams.iter().flat_map(Stream::timed).collect();
    frames.sort_by_key(|frame| frame.0);
    let config = "mode = 'encode'\nread = '-'\nwrite = '/dev/null'\nreport = '-'\nk = 10\nn = 12\nplaylist = 'list.m3u'\n\
                  [[flow]]\nmatch = '239.1.1.2:5000'\nn = 15\n\
                  [[flow]]\nmatch = '239.1.0.0/16:5000'\nscheme = 'st2022-1'\ncolumns = 4\nrows = 5";
    let report =
        with_files("run", config.as_bytes(), LIST.as_bytes(), &pcap::write(&frames)).json();
    let flows = report["flows"].as_array().unwrap().iter();
    let got: Vec<_> =
        flows.map(|flow| (flow["name"].as_str(), flow["parity"].as_u64().unwrap())).collect();
    assert_eq!(got, [(Some("Zprávy ČT"), 8), (Some("Sport, live"), 20), (None, 18)]);
}
