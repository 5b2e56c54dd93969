//! The life of a box: it starts on live ports or on a capture, runs until a signal, and reports.

mod reload;
mod serve;

use std::{io::Write, path::Path};

use anyhow::{Context, Result, ensure};
use reload::Reloader;
pub use reload::serve_files;
use serve::serve;

use crate::{
    config::{self, BoxConfig, PortConfig, read_file},
    driver::capture::{Replay, ReplayOutcome},
    os::files::{self, DeferredFile, InputFile, StopSignal},
    stage::StageConfig,
    stats::{self, Mode, Snapshot},
};

pub fn run_config_file(file: &Path) -> Result<()> {
    let config = config::load(file, &read_file).map_err(anyhow::Error::msg)?;
    config.warn();
    run(config.box_config, Some(Reloader::new(file, config.fixed)))
}

pub fn run(box_config: BoxConfig, reloader: Option<Reloader>) -> Result<()> {
    let stop = StopSignal::on_signals()?;
    let report = box_config.report.clone();
    if let PortConfig::Capture { read, write } = &box_config.ports {
        return replay(&box_config.directions[0], (read, write), report.as_deref(), &stop);
    }
    let report = report.as_deref().map(DeferredFile::open).transpose()?;
    let (directions, ending) = serve(box_config, reloader, &stop)?;
    write_results(&directions, report)?;
    ending
}

fn replay(
    settings: &StageConfig,
    (read, write): (&Path, &Path),
    report: Option<&Path>,
    stop: &StopSignal,
) -> Result<()> {
    let input = InputFile::open(read, stop)?;
    [write].into_iter().chain(report).try_for_each(|output| input.protect_from(output))?;
    ensure!(report != Some(write), "--write and --report are the same file: name two");
    let replay =
        Replay::open(input).with_context(|| format!("cannot read {}", files::name(read)))?;
    let report = report.map(DeferredFile::open).transpose()?;
    let ReplayOutcome { snapshot, input_fault } =
        replay.run(settings, files::create(write)?).with_context(|| files::cannot_write(write))?;
    write_results(&[(settings.mode(), snapshot)], report)?;
    // A signal can end the input in the middle of a record, which is not the file's fault.
    match input_fault.filter(|_| !stop.is_set()) {
        Some(fault) => {
            anyhow::bail!("{}: {fault}. What was readable has been written", files::name(read))
        }
        None => Ok(()),
    }
}

fn write_results(directions: &[(Mode, Snapshot)], file: Option<DeferredFile>) -> Result<()> {
    for (mode, snapshot) in directions {
        let title = if directions.len() > 1 { format!("{mode}:\n") } else { String::new() };
        std::io::stderr().write_all((title + &stats::summary(snapshot, *mode)).as_bytes()).ok();
    }
    let json = || {
        stats::merge_directions(
            directions.iter().map(|(mode, snapshot)| stats::to_json(snapshot, *mode)),
        )
    };
    file.map_or(Ok(()), |file| file.write(format!("{:#}\n", json()).as_bytes()))
}
