//! SLEP with a real sender, and `fecwire study slep`.

use std::{net::UdpSocket, time::Duration};

use fecwire::tools::lab::h264::rtp::units;
use serde_json::Value;

use crate::{
    relay::{loopback, relay},
    support::{
        have_program,
        process::{FECWIRE, command, fecwire, run},
        rig::eventually,
    },
};

/// The datagrams that come until a second passes without one.
fn receive(socket: &UdpSocket, mut each: impl FnMut(&[u8])) {
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let mut buffer = [0; 2048];
    while let Ok(len) = socket.recv(&mut buffer) {
        socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        each(&buffer[..len]);
    }
}

#[test]
fn relays_carry_ffmpegs_rtp_over_loss_and_status_and_the_log_say_what_they_did() {
    if !have_program("ffmpeg") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let [first, hop, second, end] = [1, 2, 3, 4].map(|host| loopback(9, host, 25_000));
    let [lossy, parity, viewer] =
        [hop, loopback(9, 2, 25_006), end].map(|address| UdpSocket::bind(address).unwrap());
    let mut encoder = relay(&format!("encode --flow {first} --to {hop} --scheme slep -k 20 -n 26"));
    let decoder = relay(&format!(
        "decode --flow {second} --to {end} --scheme slep --socket {}",
        socket.display()
    ));
    let send = |frames: usize, parameters: &str| {
        let arguments = format!(
            "-v error -re -f lavfi -i mandelbrot=size=176x144:rate=50:maxiter=60:end_pts=100 \
             -frames:v {frames} -pix_fmt yuv420p -c:v libx264 -threads 1 -crf 14 -tune zerolatency \
             -x264-params slice-max-size=1000:{parameters} -f rtp rtp://{first}?localaddr=127.0.0.1"
        );
        run(&mut command("ffmpeg", &arguments), &[]).ok();
    };
    let mut stream = Vec::new();
    std::thread::scope(|scope| {
        let mut count = 0;
        scope.spawn(move || {
            receive(&lossy, |datagram| {
                count += 1;
                if count % 9 != 0 {
                    lossy.send_to(datagram, second).unwrap();
                }
            })
        });
        let pass = |datagram: &[u8]| drop(parity.send_to(datagram, loopback(9, 3, 25_006)));
        let parity = &parity;
        scope.spawn(move || receive(parity, pass));
        scope.spawn(|| send(40, ""));
        receive(&viewer, |packet| {
            units(packet).iter().for_each(|unit| stream.extend([&[0, 0, 1], *unit].concat()))
        });
    });
    let arguments = "-v warning -xerror -err_detect +explode -f h264 -i - -f rawvideo -";
    let played = run(&mut command("ffmpeg", arguments), &stream);
    assert_eq!((&*played.stderr, played.stdout.len()), ("", 40 * 176 * 144 * 3 / 2));
    eventually("status shows the stand-ins", || {
        let status = fecwire(&format!("status --socket {}", socket.display())).ok();
        String::from_utf8_lossy(&status).contains("approximated")
    });
    let report = decoder.stop();
    assert!(report["totals"]["approximated"].as_u64() > Some(3) && report["totals"]["lost"] == 0);

    send(5, "tff=1");
    encoder.wait_for("because the video is interlaced");
    let notice = encoder.stop()["flows"][0]["slep_notice"].to_string();
    assert!(notice.contains("interlaced"), "{notice}");
}

#[test]
fn at_ten_percent_loss_slep_is_2_db_better_than_exact_parity_for_about_the_same_bytes() {
    if !have_program("ffmpeg") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let mut study = command(FECWIRE, "study slep --json --seconds 1 --viewers 10 --plot slep.png");
    let report = run(study.current_dir(&folder), &[]).json();
    for profile in ["baseline", "high"] {
        let figure = |protection: &str, loss: f64, key: &str| {
            let is_it = |row: &&Value| {
                row["profile"] == profile && row["protection"] == protection && row["loss"] == loss
            };
            report["forward"].as_array().unwrap().iter().find(is_it).unwrap()[key].as_f64().unwrap()
        };
        assert!(figure("slep", 0.1, "psnr") > figure("exact", 0.1, "psnr") + 2.0, "{report}");
        assert!(figure("slep", 0.1, "overhead") < 1.2 * figure("exact", 0.1, "overhead"));
        assert_eq!(figure("slep", 0.0, "psnr"), figure("unprotected", 0.0, "psnr"));
    }
    for row in report["peers"].as_array().unwrap() {
        assert_eq!(row["approximated"].as_u64() > Some(0), row["ratio"] == 0.5, "{row}");
    }
    assert!(std::fs::read(folder.path().join("slep.png")).unwrap().len() > 100_000);
}

#[test]
fn the_study_says_what_is_wrong_with_its_video() {
    fecwire("study slep --video /no/such.mp4").failed(1, "cannot read /no/such.mp4");
    run(command(FECWIRE, "study slep").env("PATH", "/nowhere"), &[]).failed(1, "install ffmpeg");
    if have_program("ffmpeg") {
        fecwire("study slep --video /dev/null").failed(1, "ffmpeg found no video");
    }
}
