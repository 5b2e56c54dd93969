//! What `ffmpeg -f mpegts udp://…` sends with no options: a transport stream that is cut every 1,472
//! bytes, so that a datagram can start with any byte.

use std::{
    net::UdpSocket,
    thread,
    time::{Duration, Instant},
};

use fecwire::{
    flow::{Impairment, Job},
    stage::StageConfig,
};
use fecwire_codec::{Output, Repair};

use crate::support::{
    Nanos, Timed,
    frames::Shape,
    have_program,
    process::{command, run},
    scenario::{code, through},
    stream::START,
};

/// Three seconds of a noisy picture with sound, as frames with the times at which they came.
fn record(options: &str) -> Timed {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let arguments = format!(
        "-v error -re -f lavfi -i testsrc2=size=352x288,noise=alls=30:allf=t -f lavfi -i sine -t 3 \
         -b:v 3M -maxrate 3M -bufsize 1M {options} -f mpegts udp://{}",
        socket.local_addr().unwrap()
    );
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let began = Instant::now();
    let mut frames = Timed::new();
    let mut buffer = [0; 2048];
    thread::scope(|scope| {
        let sender = scope.spawn(|| run(&mut command("ffmpeg", &arguments), &[]).ok());
        loop {
            match socket.recv(&mut buffer) {
                Ok(len) => {
                    let frame = Shape::default().frame(frames.len() as u16, &buffer[..len]);
                    frames.push((START + began.elapsed().as_nanos() as Nanos, frame));
                }
                Err(_) if sender.is_finished() => break,
                Err(_) => {}
            }
        }
    });
    frames
}

fn payloads(frames: &Timed) -> Vec<Vec<u8>> {
    frames.iter().map(|(_, frame)| Shape::default().payload(frame).to_vec()).collect()
}

#[test]
fn ffmpegs_default_stream_leaves_as_it_came_and_is_repaired() {
    if !have_program("ffmpeg") {
        return;
    }
    let stage = |job, frames: &Timed| {
        through(&StageConfig::new(job, &["239.1.1.1".parse().unwrap()]), frames)
    };
    for rate in ["", "-muxrate 8M"] {
        let sent = record(rate);
        let expected = payloads(&sent);
        assert!(expected.len() > 500 && expected.iter().any(|payload| payload.len() == 1472));
        assert!(expected.iter().any(|payload| payload[0] >> 6 == 2), "none starts as RTP does");
        let (coded, _) = stage(Job::Encode(code(20, 40)), &sent);
        for output in [Output::Ordered, Output::Paced, Output::Immediate] {
            let decode = Job::Decode(Repair::default().output(output));
            for (frames, encoder) in [(&sent, "no encoder"), (&coded, "an encoder")] {
                let (out, snapshot) = stage(decode, frames);
                assert!(payloads(&out) == expected, "{rate} {output:?}, with {encoder}");
                let totals = snapshot.totals();
                assert_eq!((totals.repaired, totals.lost, totals.duplicates), (0, 0, 0));
            }
        }
        let (lossy, _) =
            stage(Job::Impair(Impairment { loss: 0.03, ..Impairment::default() }), &coded);
        let (out, snapshot) = stage(Job::Decode(Repair::default()), &lossy);
        assert!(snapshot.totals().repaired > 0 && snapshot.totals().lost == 0, "{rate}");
        assert!(payloads(&out) == expected, "{rate}, with loss");
    }
}
