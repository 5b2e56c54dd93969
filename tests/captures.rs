//! Captures as people save them, through the built binary.

use std::{fs, io::Write};

use flate2::{Compression, write::GzEncoder};

use crate::support::{
    MS, SECOND, Timed,
    frames::{Shape, sum},
    have_program,
    pcap::{self, Style, untimed},
    process::{FECWIRE, command, filter, run},
    rig::FLOW,
    shared_capture,
    stream::Stream,
};

/// Encodes, loses 10% and decodes.
fn round_trip(flow: &str, capture: &[u8]) -> (u32, Timed) {
    let encoded = filter(&format!("encode {flow} -k 20 -n 34"), capture).ok();
    let lossy = filter(&format!("impair {flow} --loss 10% --seed 5"), &encoded).ok();
    assert!(lossy.len() < encoded.len());
    pcap::read(&filter(&format!("decode {flow}"), &lossy).ok())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn relinked(link: u32, frame: &[u8]) -> Vec<u8> {
    let header: &[u8] = match link {
        113 => &[0, 2, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 8, 0],
        276 => &[8, 0, 0, 0, 0, 0, 0, 3, 0, 1, 2, 6, 2, 0, 0, 0, 0, 1, 0, 0],
        0 => &[2, 0, 0, 0],
        101 | 228 => &[],
        _ => &frame[..14],
    };
    [header, &frame[14..]].concat()
}

#[test]
fn every_container_gives_the_same_frames_and_times() {
    for (big_endian, nanoseconds) in [(false, false), (true, false), (false, true), (true, true)] {
        let style = Style { big_endian, nanoseconds };
        let sent = Stream::usual(0)
            .with(|s| s.interval += if nanoseconds { 7 } else { 0 })
            .send(100)
            .timed();
        for file in [style.classic(1, 65_535, &sent), style.next_generation(&[1, 1, 1], &sent)] {
            let (first, second) = file.split_at(5000);
            for file in [[gzip(first), gzip(second)].concat(), file.clone()] {
                assert!(
                    pcap::read(&filter("impair", &file).ok()) == (1, sent.clone()),
                    "{style:?}"
                );
                assert!(untimed(&round_trip(FLOW, &file).1) == untimed(&sent), "{style:?}");
            }
        }
    }
}

#[test]
fn cooked_raw_and_loopback_links_are_kept() {
    for (link, written) in [(113, 113), (276, 276), (101, 101), (228, 101), (0, 0)] {
        let sent =
            Stream::usual(100).timed().iter().map(|(time, f)| (*time, relinked(link, f))).collect();
        let (got_link, got) = round_trip(FLOW, &Style::default().classic(link, 65_535, &sent));
        assert!(got_link == written && untimed(&got) == untimed(&sent), "link type {link}");
    }
}

#[test]
fn interfaces_with_different_links_come_out_as_ethernet() {
    let (links, sent) = ([101, 1, 113], Stream::usual(99).timed());
    let mixed =
        sent.iter().zip(links.iter().cycle()).map(|((time, f), &link)| (*time, relinked(link, f)));
    let (link, got) = round_trip(FLOW, &Style::default().next_generation(&links, &mixed.collect()));
    assert!(link == 1 && got.iter().map(|(_, f)| &f[12..]).eq(sent.iter().map(|(_, f)| &f[12..])));
}

/// Files that bend the format, or use its rarer parts, each with its oddity. All have these frames,
/// whose times must be whole eighths of a second, and small enough to count in picoseconds.
fn odd_pcapngs(sent: &Timed) -> Vec<(&'static str, Vec<u8>)> {
    let style = Style::default();
    let big = Style { big_endian: true, ..style };
    let latin = &b"R\xe9seau"[..];
    let frames = |interface, ticks: fn(u64) -> u64, options: &[(u32, &[u8])]| -> Vec<u8> {
        let packet =
            |(time, frame): &(u64, Vec<u8>)| style.packet(interface, ticks(*time), frame, options);
        sent.iter().flat_map(packet).collect()
    };
    let micro: fn(u64) -> u64 = |time| time / 1000;
    let usual = frames(0, micro, &[]);
    let start = [style.section(), style.interface(1, &[])].concat();
    let with_interface = |options: &[(u32, &[u8])], ticks| {
        [style.section(), style.interface(1, options), frames(0, ticks, &[])].concat()
    };
    let section =
        style.block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, !0, !0], &style.options(&[(3, latin)]));
    let obsolete = sent.iter().flat_map(|(time, frame)| {
        let len = frame.len() as u32;
        style.block(
            2,
            &[0xffff_0000, (micro(*time) >> 32) as u32, micro(*time) as u32, len, len],
            frame,
        )
    });
    let other_link =
        [style.section(), style.interface(239, &[]), style.packet(0, 0, &[0; 20], &[])];
    vec![
        ("names", with_interface(&[(2, latin), (3, latin), (12, latin)], micro)),
        ("section text", [section, style.interface(1, &[]), usual.clone()].concat()),
        ("comments", [start.clone(), frames(0, micro, &[(1, latin), (999, &[1])])].concat()),
        (
            "reserved",
            [style.section(), style.block(1, &[0xbeef_0001, 0], &[]), usual.clone()].concat(),
        ),
        ("picoseconds", with_interface(&[(9, &[12])], |time| time * 1000)),
        ("binary", with_interface(&[(9, &[0x80 | 40])], |time| (time / (125 * MS)) << 37)),
        (
            "offset",
            with_interface(&[(14, &100u64.to_le_bytes())], |time| time / 1000 - 100_000_000),
        ),
        (
            "large block",
            [start.clone(), style.block(0x8000_0001, &[], &vec![1; 3 << 20]), usual.clone()]
                .concat(),
        ),
        ("obsolete blocks", start.iter().copied().chain(obsolete).collect()),
        ("sections", [big.section(), big.interface(101, &[]), start, usual].concat()),
        (
            "other link",
            [other_link.concat(), style.interface(1, &[]), frames(1, micro, &[])].concat(),
        ),
    ]
}

#[test]
fn pcapng_that_tshark_reads_is_read() {
    let times = (0..).map(|index| 1000 * SECOND + index * 125 * MS);
    let sent: Timed =
        times.zip(Stream::usual(5).timed()).map(|(time, frame)| (time, frame.1)).collect();
    let files = odd_pcapngs(&sent);
    for (oddity, file) in &files {
        let ended = filter("impair", file);
        assert_eq!(ended.stderr.contains("left out 1 of 6 frames"), *oddity == "other link");
        assert!(pcap::read(&ended.ok()) == (1, sent.clone()), "{oddity}");
    }
    if have_program("tshark") {
        let all: Vec<u8> = files.iter().flat_map(|(_, file)| file.clone()).collect();
        let ports = run(&mut command("tshark", "-r - -Y udp -T fields -e udp.dstport"), &all).ok();
        assert_eq!(ports, "5000\n".repeat(files.len() * sent.len()).as_bytes());
    }
}

#[test]
fn an_fcs_is_stripped_from_every_frame() {
    let sent = Stream::usual(100).timed();
    let ending_in = |fcs: fn(&[u8]) -> u32| -> Timed {
        sent.iter().map(|(time, f)| (*time, [&f[..], &fcs(f).to_le_bytes()].concat())).collect()
    };
    let right = ending_in(crc_fast::crc32_iso_hdlc);
    let wrong = ending_in(|_| 7);
    let style = Style::default();
    let pcapng = |frames: &Timed, interface: &[(u32, &[u8])], packet: &[(u32, &[u8])]| {
        let packets = frames.iter().flat_map(|(time, f)| style.packet(0, time / 1000, f, packet));
        [style.section(), style.interface(1, interface), packets.collect()].concat()
    };
    for (case, file) in [
        ("not announced", pcap::write(&right)),
        ("in the link type", style.classic(0x2400_0001, 65_535, &wrong)),
        ("in bits", pcapng(&wrong, &[(13, &[32])], &[])),
        ("in bytes", pcapng(&wrong, &[(13, &[4])], &[])),
        ("in the flags", pcapng(&wrong, &[], &[(2, &[4 << 5, 0, 0, 0])])),
        ("announced but absent", pcapng(&sent, &[(13, &[4])], &[])),
    ] {
        assert!(untimed(&round_trip(FLOW, &file).1) == untimed(&sent), "{case}");
    }
}

#[test]
fn a_cut_off_file_is_named_and_what_was_readable_is_kept() {
    let sent = Stream::usual(50).timed();
    let (classic, next_generation) =
        (pcap::write(&sent), Style::default().next_generation(&[1], &sent));
    for (file, cut) in [(&classic, 1), (&classic, 1380), (&next_generation, 100)] {
        let kept = filter(&format!("decode {FLOW}"), &file[..file.len() - cut])
            .failed(1, "record 50 is cut off");
        assert!(untimed(&pcap::read(&kept).1) == untimed(&sent)[..49]);
    }
    let zipped = gzip(&classic);
    let kept =
        filter(&format!("decode {FLOW}"), &zipped[..zipped.len() * 9 / 10]).failed(1, "truncated");
    assert!(pcap::read(&kept).1.len() > 20);
}

#[test]
fn a_short_snaplen_is_named_and_the_frames_are_kept() {
    let file = Style::default().classic(1, 96, &Stream::usual(50).timed());
    let kept = filter(&format!("encode {FLOW}"), &file).failed(1, "snaplen of 96");
    assert!(kept[24..] == file[24..]);
}

#[test]
fn what_is_no_capture_is_named_and_no_file_is_harmed() {
    let folder = tempfile::tempdir().unwrap();
    let attempt = |arguments: &str| {
        run(command(FECWIRE, &format!("impair {arguments}")).current_dir(&folder), &[])
    };
    let (good, read) = (pcap::write(&Stream::usual(5).timed()), |name| {
        fs::read(folder.path().join(name)).unwrap()
    });
    fs::write(folder.path().join("good"), &good).unwrap();
    let wifi = Style::default().classic(105, 65_535, &Stream::usual(1).timed());
    for (contents, cause) in [
        (&b""[..], "empty"),
        (b"#EXTM3U\n", "not a pcap"),
        (&good[..10], "cut off"),
        (&wifi, "link type"),
        (&Style::default().next_generation(&[105], &Stream::usual(2).timed()), "link type"),
    ] {
        fs::write(folder.path().join("bad"), contents).unwrap();
        attempt("--read bad --write good").failed(1, cause);
    }
    attempt("--read missing --write good").failed(1, "cannot open missing");
    attempt("--read . --write good").failed(1, "directory");
    attempt("--read good --write ./good").failed(1, "also the input");
    attempt("--read good --write new --report good").failed(1, "also the input");
    attempt("--read good --write nowhere/new").failed(1, "cannot write nowhere/new");
    attempt("--read good --write /dev/full").failed(1, "No space left");
    assert!(read("good") == good && fs::read_dir(&folder).unwrap().count() == 2);
}

#[test]
fn time_that_goes_back_and_an_empty_capture_are_no_trouble() {
    let mut sent = Stream::usual(100).timed();
    sent[50..].iter_mut().for_each(|(time, _)| *time -= 3_000_000_000);
    let (_, got) = round_trip(FLOW, &pcap::write(&sent));
    assert!(untimed(&got) == untimed(&sent) && got.is_sorted_by_key(|frame| frame.0));
    assert_eq!(filter("impair", &pcap::write(&Vec::new())).ok().len(), 24);
}

#[test]
fn offloaded_checksums_are_finished_only_in_selected_flows() {
    let offloaded = |frame: &[u8]| {
        let pseudo = sum(&[&frame[26..34], &[0, 17], &frame[38..40]]);
        [&frame[..40], &pseudo.to_be_bytes(), &frame[42..]].concat()
    };
    let (ours, other) =
        (Stream::usual(1).timed().remove(0), Shape::to("239.1.1.2:5000").frame(0, b"hello"));
    let sent = vec![(ours.0, offloaded(&ours.1)), (ours.0, offloaded(&other))];
    let (_, got) = pcap::read(&filter(&format!("encode {FLOW}"), &pcap::write(&sent)).ok());
    assert!(got[0] == ours && got[1] == sent[1]);
}

#[test]
fn tshark_finds_parity_to_be_rtp_with_good_checksums() {
    if !have_program("tshark") {
        return;
    }
    let sent =
        Shape::all().into_iter().flat_map(|shape| Stream::rtp(shape).send(10).timed()).collect();
    let encoded = filter("encode --flow multicast -k 10 -n 13", &pcap::write(&sent)).ok();
    let arguments = "-r - -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -d udp.port==5006,rtp \
        -Y udp.port==5006 -T fields -e rtp.p_type -e ip.checksum.status -e udp.checksum.status";
    let lines = String::from_utf8(run(&mut command("tshark", arguments), &encoded).ok()).unwrap();
    assert!(lines.lines().count() >= 33, "{lines}");
    // Status 1 is good, and 3 is a checksum that is absent.
    assert!(
        lines.lines().all(|line| ["118\t1\t1", "118\t\t1", "118\t1\t3"].contains(&line)),
        "{lines}"
    );
}

#[test]
fn the_media_of_real_equipment_survives_a_round_trip() {
    for (name, flow, head) in [
        ("operator-rs-100+5-pppoe.pcap", "239.81.0.195:4056", 50),
        ("st2022-1-6x10.pcap", "227.40.50.60:8196", 42),
        ("plain-udp-ts.pcap", "233.112.3.40:5500", 42),
    ] {
        let Some(file) = shared_capture(name) else { return };
        let port = flow.rsplit(':').next().unwrap().parse::<u16>().unwrap().to_be_bytes();
        let split = |frames: Timed| -> (Vec<_>, Vec<_>) {
            frames
                .into_iter()
                .map(|(_, f)| f[head - 8..].to_vec())
                .partition(|udp| udp[2..4] == port)
        };
        let sent = split(pcap::read(&filter("impair", &file).ok()).1);
        assert!(
            sent.0.len() >= 16 && split(round_trip(&format!("--flow {flow}"), &file).1) == sent,
            "{name}"
        );
    }
}
