//! `fecwire inspect`: the flows in a capture or on a port, their losses and their FEC.

mod extract;
mod finding;
mod survey;

use std::{
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Error, Result, anyhow};
use extract::Extractor;
use log::{info, warn};
use nix::net::if_::if_nametoindex;
use serde_json::json;
pub use survey::Survey;

use crate::{
    Nanos,
    config::values,
    driver::capture::{CaptureReader, Record},
    flow::FlowSelector,
    frame::{Frame, Link},
    os::{
        self,
        files::{self, InputFile, StopSignal, print},
    },
    stats::{FlowCounters, word},
};

#[derive(Debug, clap::Args)]
pub struct InspectArgs {
    /// A capture (- is standard input), or the name of a port to listen on, which needs root
    #[arg(value_name = "FILE|IF")]
    input: PathBuf,
    /// For how long to listen on a port
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::nanos)]
    duration: Nanos,
    /// Only this flow
    #[arg(long)]
    flow: Option<FlowSelector>,
    /// Write a flow's transport stream, repaired, to this file
    #[arg(long, value_name = "FILE")]
    extract: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Takes each frame, as Ethernet.
type FrameHandler<'a> = &'a mut dyn FnMut(Nanos, &Frame) -> Result<()>;

/// Reads as much of a capture as it can. If the capture is damaged, the result holds what is wrong.
fn read(input: InputFile, name: &str, each: FrameHandler) -> Result<Option<Error>> {
    let mut reader = CaptureReader::new(input).with_context(|| format!("cannot read {name}"))?;
    let mut record = Record::default();
    let mut converted = Vec::new();
    let mut snaplen = None;
    loop {
        match reader.next(&mut record) {
            Ok(true)
                if record.link.convert(&record.bytes, Link::Ethernet, &mut converted).is_some() =>
            {
                let frame = Frame::parse(Link::Ethernet, &converted);
                if record.original_len > record.bytes.len() && frame.datagram().is_none() {
                    snaplen = snaplen.max(Some(record.bytes.len()));
                }
                each(record.time, &frame)?;
            }
            Ok(true) => {}
            Ok(false) => break,
            Err(error) => {
                return Ok(Some(anyhow!("{name}: {error}. What was readable has been used")));
            }
        }
    }
    let advice = "which were left out. Capture again with `tcpdump -s 0`";
    Ok(snaplen.map(|len| anyhow!("{name}: a snaplen of {len} bytes truncated frames, {advice}")))
}

fn listen(port: u32, duration: Nanos, stop: &StopSignal, each: FrameHandler) -> Result<()> {
    let socket =
        os::sockets::tap(port).context("cannot listen on the port: run it as root, with sudo")?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    info!("listening for {:?}", Duration::from_nanos(duration));
    let end = os::now() + duration;
    let mut buffer = vec![0; 1 << 16];
    while os::now() < end && !stop.is_set() {
        if let Ok(len) = (&socket).read(&mut buffer) {
            each(os::now(), &Frame::receive(Link::Ethernet, &mut buffer[..len]))?;
        }
    }
    match os::sockets::drops(&socket) {
        0 => {}
        missed => warn!("{missed} frames came too fast to be read, and count as lost"),
    }
    Ok(())
}

/// Surveys a capture. If its end is damaged, this warns and uses the rest.
pub fn survey_file(path: &Path) -> Result<Survey> {
    let mut survey = Survey::default();
    let input = InputFile::open(path, &StopSignal::on_signals()?)?;
    let each: FrameHandler = &mut |time, frame| {
        survey.add(time, frame);
        Ok(())
    };
    read(input, &files::name(path), each)?.inspect(|fault| warn!("{fault}"));
    survey.finish();
    Ok(survey)
}

pub fn run(args: &InspectArgs) -> Result<()> {
    let stop = StopSignal::on_signals()?;
    let mut survey = Survey::default();
    let mut extractor =
        args.extract.as_deref().map(|path| Extractor::new(path, args.flow.as_ref()));
    let each: FrameHandler = &mut |time, frame| {
        survey.add(time, frame);
        extractor.as_mut().map_or(Ok(()), |extractor| extractor.add(time, frame, &survey))
    };
    let quoted = word(&args.input.to_string_lossy());
    let mut fault = None;
    let ports = if let Ok(port) = if_nametoindex(&args.input)
        && !args.input.exists()
    {
        listen(port, args.duration, &stop, each)?;
        format!("--in {quoted} --out OUT")
    } else {
        let input = InputFile::open(&args.input, &stop)?;
        if let Some(output) = &args.extract {
            input.protect_from(output)?;
        }
        fault = read(input, &files::name(&args.input), each)?;
        format!("--read {quoted} --write repaired.pcap")
    };
    survey.finish();
    let mut found = survey.findings();
    found.retain(|found| args.flow.as_ref().is_none_or(|flow| flow.selects(&found.key)));
    let (mut flows, others): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|found| found.kind != "other");
    for found in &mut flows {
        found.command = found.flags().map(|flags| format!("fecwire decode {flags} {ports}"));
    }
    let mut text: String = flows.iter().map(|found| found.text() + "\n").collect();
    text.extend(flows.is_empty().then_some("No flow carries RTP or MPEG-TS.\n"));
    text.extend((!others.is_empty()).then(|| format!("Other UDP flows: {}.\n", others.len())));
    if args.json {
        text = format!("{:#}\n", json!({ "flows": flows, "other_flows": others.len() }));
    }
    if survey.uncounted() > 0 {
        warn!("there are too many flows: {} datagrams were left out", survey.uncounted());
    }
    match args.extract.as_deref() == Some(Path::new("-")) {
        true => info!("{}", text.trim_end()),
        false => print(&(text.trim_end().to_owned() + "\n"))?,
    }
    if let Some(extractor) = extractor {
        let FlowCounters { received, repaired, lost, .. } = extractor.finish(&survey)?;
        let all = received + repaired;
        info!("extracted {all} packets: {repaired} were repaired, and {lost} more are lost");
    }
    fault.filter(|_| !stop.is_set()).map_or(Ok(()), Err)
}
