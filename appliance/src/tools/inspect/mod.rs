//! `fecwire inspect`: the flows in a capture or on a port, their losses and their FEC.

mod extract;
mod finding;
mod hidden;
mod repeats;
mod survey;
mod tally;

use std::{
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Error, Result, anyhow};
use extract::Extractor;
pub use finding::FlowFinding;
use log::{info, warn};
use nix::{
    net::if_::if_nametoindex,
    sys::socket::{LinkAddr, recvfrom},
};
use serde_json::json;
pub use survey::Survey;

use crate::{
    Nanos,
    config::values,
    driver::capture::{CapturePoint, CaptureReader, FrameDirection, Record},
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

/// Where the frames of the input go.
#[derive(Default)]
struct Inspection<'a> {
    survey: Survey,
    extractor: Option<Extractor<'a>>,
}

impl Inspection<'_> {
    /// Takes a frame, as Ethernet.
    fn add(&mut self, time: Nanos, point: CapturePoint, frame: &Frame) -> Result<()> {
        let is_original = self.survey.add(time, point, frame);
        match &mut self.extractor {
            Some(extractor) if is_original => extractor.add(time, point, frame, &self.survey),
            _ => Ok(()),
        }
    }
}

/// Reads as much of a capture as it can. If the capture is damaged, the result holds what is wrong.
fn read(input: InputFile, name: &str, inspection: &mut Inspection) -> Result<Option<Error>> {
    let mut reader = CaptureReader::new(input).with_context(|| format!("cannot read {name}"))?;
    let mut record = Record::default();
    let mut converted = Vec::new();
    let mut snaplen = None;
    let damage = loop {
        match reader.next(&mut record) {
            Ok(true)
                if record.link.convert(&record.bytes, Link::Ethernet, &mut converted).is_some() =>
            {
                let frame = Frame::parse(Link::Ethernet, &converted);
                if record.original_len > record.bytes.len() && frame.datagram().is_none() {
                    snaplen = snaplen.max(Some(record.bytes.len()));
                }
                inspection.add(record.time, record.point, &frame)?;
            }
            Ok(true) => {}
            Ok(false) => break None,
            Err(error) => break Some(anyhow!("{name}: {error}. What was readable has been used")),
        }
    };
    inspection.survey.name_interfaces(|interface| reader.interface_name(interface));
    if let Some(skipped) = reader.skipped_links() {
        warn!("{name}: {skipped}");
    }
    let advice = "which were left out. Capture again with `tcpdump -s 0`";
    let cut =
        snaplen.map(|len| anyhow!("{name}: a snaplen of {len} bytes truncated frames, {advice}"));
    Ok(damage.or(cut))
}

fn listen(
    port: u32,
    duration: Nanos,
    stop: &StopSignal,
    inspection: &mut Inspection,
) -> Result<()> {
    let socket =
        os::sockets::tap(port).context("cannot listen on the port: run it as root, with sudo")?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    info!("listening for {:?}", Duration::from_nanos(duration));
    let end = os::now() + duration;
    let mut buffer = vec![0; 1 << 16];
    while os::now() < end && !stop.is_set() {
        if let Ok((len, from)) = recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut buffer) {
            let direction = from.map(|from| FrameDirection::of_packet_type(from.pkttype()));
            let point = CapturePoint { interface: None, direction };
            inspection.add(
                os::now(),
                point,
                &Frame::receive(Link::Ethernet, &mut buffer[..len]),
            )?;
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
    let mut inspection = Inspection::default();
    let input = InputFile::open(path, &StopSignal::on_signals()?)?;
    read(input, &files::name(path), &mut inspection)?.inspect(|fault| warn!("{fault}"));
    inspection.survey.finish();
    Ok(inspection.survey)
}

pub fn run(args: &InspectArgs) -> Result<()> {
    let stop = StopSignal::on_signals()?;
    let extractor = args.extract.as_deref().map(|path| Extractor::new(path, args.flow.as_ref()));
    let mut inspection = Inspection { survey: Survey::default(), extractor };
    let quoted = word(&args.input.to_string_lossy());
    let mut fault = None;
    let ports = if let Ok(port) = if_nametoindex(&args.input)
        && !args.input.exists()
    {
        listen(port, args.duration, &stop, &mut inspection)?;
        format!("--in {quoted} --out OUT")
    } else {
        let input = InputFile::open(&args.input, &stop)?;
        if let Some(output) = &args.extract {
            input.protect_from(output)?;
        }
        fault = read(input, &files::name(&args.input), &mut inspection)?;
        format!("--read {quoted} --write repaired.pcap")
    };
    let Inspection { mut survey, extractor } = inspection;
    survey.finish();
    let is_wanted = |key| args.flow.as_ref().is_none_or(|flow| flow.selects(&key));
    let mut found = survey.findings();
    found.retain(|found| is_wanted(found.key));
    let mut hidden = survey.hidden_flows();
    hidden.retain(|hidden| is_wanted(hidden.key));
    let (mut flows, others): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|found| found.kind != "other");
    for found in &mut flows {
        found.command = found.flags().map(|flags| format!("fecwire decode {flags} {ports}"));
    }
    let mut text: String = flows.iter().map(|found| found.text() + "\n").collect();
    text.extend(hidden.iter().map(|hidden| hidden.text() + "\n"));
    text.extend(text.is_empty().then_some("No flow carries RTP or MPEG-TS.\n"));
    text.extend((!others.is_empty()).then(|| format!("Other UDP flows: {}.\n", others.len())));
    if args.json {
        text = format!(
            "{:#}\n",
            json!({ "flows": flows, "hidden": hidden, "other_flows": others.len() })
        );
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
