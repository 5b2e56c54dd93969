//! `fecwire status`: fetches a running box's status over its socket, and shows it.

use std::{
    collections::BTreeSet,
    fs,
    io::{IsTerminal, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{
    monitor::{PREFIX, WINDOW, connect, percent},
    os::files::StopSignal,
    stats::{memory_warning, printable, titled_table},
};

/// `--watch` shows this many flows, so that it stays on a screen.
const WATCHED_ROWS: usize = 30;

#[derive(Debug, clap::Args)]
pub struct StatusArgs {
    /// Show it again every second
    #[arg(long)]
    watch: bool,
    /// Print JSON; with --watch, one line each time
    #[arg(long)]
    json: bool,
    /// The box's --socket [default: those of all boxes in this network namespace]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

fn find() -> Result<Vec<PathBuf>> {
    let sockets = fs::read("/proc/net/unix").context("cannot list sockets: give --socket")?;
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| line.rsplit(' ').next());
    let names: BTreeSet<&str> = names.filter(|name| name.starts_with(PREFIX)).collect();
    ensure!(
        !names.is_empty(),
        "no box is running in this network namespace: start one, or give its --socket"
    );
    Ok(names.into_iter().map(PathBuf::from).collect())
}

fn fetch(path: &Path) -> Result<Value> {
    let mut bytes = Vec::new();
    let read = connect(path).and_then(|socket| socket.take(256 << 20).read_to_end(&mut bytes));
    read.with_context(|| {
        format!("no box answers on {}: check that it runs, and its --socket", path.display())
    })?;
    serde_json::from_slice(&bytes)
        .with_context(|| format!("{} is not a box's socket", path.display()))
}

fn direction_text(direction: &Value, max_rows: usize) -> String {
    let text = |value: &Value| printable(value.as_str().unwrap_or("-"));
    let share = |value: &Value| value.as_f64().map_or("-".into(), percent);
    let encodes = direction["mode"] == "encode";
    let list = |key: &str| direction[key].as_array().into_iter().flatten();
    let (titles, shares, counts): (_, &[&str], &[&str]) = match encodes {
        true => ("parity added|received", &["overhead"], &["received"]),
        false if direction["totals"]["approximated"].as_u64() > Some(0) => (
            "loss before|after|parity used|received|repaired|approximated|lost",
            &["loss_before", "loss_after", "parity_used"],
            &["received", "repaired", "approximated", "lost"],
        ),
        false => (
            "loss before|after|parity used|received|repaired|lost",
            &["loss_before", "loss_after", "parity_used"],
            &["received", "repaired", "lost"],
        ),
    };
    let mut rows = Vec::new();
    for flow in list("flows") {
        let recent = &flow["recent"];
        let name = if flow["name"].is_null() { &flow["flow"] } else { &flow["name"] };
        let rate = recent["packets_per_second"].as_f64().unwrap_or(0.0);
        let mut row = vec![text(name), text(&recent["state"]), format!("{rate:.0}")];
        row.extend(shares.iter().map(|&key| share(&recent[key])));
        row.extend(counts.iter().map(|&key| match key {
            "lost" if flow["loss_measured"] == false => "not measured".into(),
            _ => flow[key].as_u64().unwrap_or(0).to_string(),
        }));
        rows.push(row);
    }
    rows.extend(list("unseen").map(|channel| vec![text(&channel["name"]), "silent".into()]));
    // The titles take one of the rows.
    let hidden = rows.split_off(rows.len().min(max_rows - 1)).len();
    let mut lines = format!("{}\n", text(&direction["description"]));
    if let Some(trouble) = direction["trouble"].as_str() {
        lines += &format!("NOT FORWARDING: {}\n", printable(trouble));
    }
    lines += &match rows.is_empty() {
        true => "No packet has belonged to a selected flow.\n".into(),
        false => titled_table(&format!("channel|state|packets/s|{titles}"), rows.into_iter()),
    };
    lines.extend((hidden > 0).then(|| format!("and {hidden} more\n")));
    let total =
        |pointer| list("flows").filter_map(|flow| flow.pointer(pointer)?.as_u64()).sum::<u64>();
    for (title, pointer) in [("outages", "/recent/outages"), ("restarts of senders", "/restarts")] {
        if let count @ 1.. = total(pointer) {
            lines += &format!("{title}: {count}\n");
        }
    }
    let [given, from_peers, from_server] =
        ["/supplied", "/taken_from_peers", "/taken_from_server"].map(total);
    let has_peers = list("flows").any(|flow| !flow["peers"].is_null());
    if has_peers || given + from_server > 0 {
        lines.extend(has_peers.then(|| format!("peers known: {}; ", total("/peers"))));
        lines += &format!("repairs given: {given}");
        if from_peers + from_server > 0 {
            lines += &format!("; taken: {from_peers} from peers, {from_server} from the server");
        }
        lines += "\n";
    }
    if let Some(warning) = direction["split_warning"].as_str() {
        lines += &format!("warning: {}\n", printable(warning));
    }
    let missing = direction["memory"]["missing_bytes"].as_u64().unwrap_or(0);
    lines.extend(memory_warning(missing as usize).map(|line| format!("warning: {line}\n")));
    for flow in list("flows").filter(|flow| flow["slep_notice"].is_string()).take(max_rows) {
        let name = if flow["name"].is_null() { &flow["flow"] } else { &flow["name"] };
        lines += &format!("{}: {}\n", text(name), text(&flow["slep_notice"]));
    }
    if let Some(swarm) = direction["swarm"]["description"].as_str() {
        lines += &format!("swarm: {}\n", printable(swarm));
    }
    for (reason, count) in direction["dropped"].as_object().into_iter().flatten() {
        if count.as_u64() > Some(0) {
            lines += &format!("dropped: {count} {}\n", printable(reason).replace('_', " "));
        }
    }
    for reason in ["unreadable", "ring_full"] {
        if let Some(count @ 1..) = direction["passed"][reason].as_u64() {
            lines += &format!("passed unprotected: {count} {}\n", reason.replace('_', " "));
        }
    }
    lines
}

fn text(status: &Value, max_rows: usize) -> String {
    let directions = [status].into_iter().chain(status.get("reverse"));
    let mut text: String = directions.map(|one| direction_text(one, max_rows)).collect();
    if let Some(error) = status["reload_error"].as_str().and_then(|error| error.lines().next()) {
        text += &format!("reload refused: {}\n", printable(error));
    }
    let uptime = humantime::format_duration(Duration::from_secs(
        status["uptime_seconds"].as_u64().unwrap_or(0),
    ));
    text + &format!(
        "Up {uptime}. Rates are over the last {WINDOW} s, and counts since the start.\n"
    )
}

pub fn run(args: &StatusArgs) -> Result<()> {
    let stop = StopSignal::on_signals()?;
    let clears = args.watch && !args.json && std::io::stdout().is_terminal();
    while !stop.is_set() {
        let paths = args.socket.clone().map_or_else(find, |path| Ok(vec![path]))?;
        let names: Vec<String> =
            paths.iter().map(|path| printable(&path.display().to_string())).collect();
        let advice =
            format!("several boxes are running: choose --socket from {}", names.join(", "));
        ensure!(!args.json || paths.len() == 1, advice);
        let show = |status: Value| match (args.json, args.watch) {
            (true, false) => format!("{status:#}\n"),
            (true, true) => format!("{status}\n"),
            (false, _) => text(&status, if clears { WATCHED_ROWS } else { usize::MAX }),
        };
        let texts: Vec<String> =
            paths.iter().map(|path| fetch(path).map(show)).collect::<Result<_>>()?;
        let output = format!("{}{}", if clears { "\x1b[H\x1b[2J" } else { "" }, texts.join("\n"));
        if std::io::Write::write_all(&mut std::io::stdout(), output.as_bytes()).is_err()
            || !args.watch
        {
            break;
        }
        nix::poll::poll(&mut [], 1000u16).ok();
    }
    Ok(())
}
