//! A virtual machine in a box's place, so that the box meets a real NIC driver and another kernel.
//!
//! ```text
//! in ─ bridge ─ tap ─ eth0 [ guest ] eth1 ─ tap ─ bridge ─ out
//! ```

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::Child,
    time::Duration,
};

use fecwire::os::{netlink::Netlink, netns::Namespace};
use nix::{
    sys::signal::{SIGTERM, kill},
    unistd::Pid,
};
use serde_json::Value;
use tempfile::TempDir;

use super::{
    have,
    process::{FECWIRE, command, run},
    rig::{eventually, shell},
};

#[derive(Clone, Copy)]
pub struct Machine {
    /// One of those that `tests/guest/prepare` fetches.
    pub kernel: &'static str,
    /// QEMU's name for the NIC.
    pub nic: &'static str,
    pub with_systemd: bool,
}

impl Machine {
    pub const ZERO_COPY_IGB: Self = Self::new("newest", "igb");

    pub const fn new(kernel: &'static str, nic: &'static str) -> Self {
        Self { kernel, nic, with_systemd: false }
    }
}

fn images() -> Option<PathBuf> {
    std::env::var_os("FECWIRE_GUESTS").map(PathBuf::from)
}

pub fn have_guests() -> bool {
    have(images().is_some(), "the guests that tests/qemu prepares")
}

pub struct Guest {
    qemu: Child,
    serial: BufReader<UnixStream>,
    folder: TempDir,
}

fn pack_initramfs(folder: &Path, kernel: &Path, files: &[&Path]) {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/guest");
    let script = r#"mkdir -p tree/lab; cd tree; scripts=$1; kernel=$2; shift 2
        cp -R /bin/busybox "$scripts/init" "$kernel/modules" .
        cp "$scripts/shell" "$scripts/shell.service" "$@" lab
        find . | cpio --quiet -o -H newc >../initramfs"#;
    let mut pack = command("sh", "-ec");
    run(pack.args([script, "sh"]).arg(scripts).arg(kernel).args(files).current_dir(folder), &[])
        .ok();
}

impl Guest {
    /// The guest has `files` in /lab, which is on its path. Without systemd, one is the binary.
    pub fn boot(inside: &Namespace, machine: Machine, files: &[&Path]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let images = images().unwrap();
        let kernel = images.join(machine.kernel);
        let binary = (!machine.with_systemd).then_some(Path::new(FECWIRE));
        pack_initramfs(folder.path(), &kernel, &[files, binary.as_slice()].concat());

        // The time limit ends QEMU even if this process is killed.
        let mut qemu = command(
            "timeout",
            "600 qemu-system-x86_64 -nodefaults -display none -no-reboot -machine q35 -accel tcg \
             -cpu max -smp 2 -m 1500 -initrd initramfs -serial file:console -serial unix:serial,server=on",
        );
        let init = if machine.with_systemd { "with_systemd=1" } else { "" };
        let root = images.join("root.img");
        qemu.current_dir(&folder).arg("-kernel").arg(kernel.join("vmlinuz")).args([
            "-append",
            &format!("console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0 {init}"),
            "-drive",
            &format!("file={},format=raw,if=virtio,snapshot=on", root.display()),
        ]);
        for n in 0..2 {
            let Machine { nic, .. } = machine;
            let port = format!(
                "-netdev tap,id=net{n},ifname=tap{n},script=no,downscript=no,vnet_hdr=off \
                 -device pcie-root-port,id=slot{n},chassis={n} \
                 -device {nic},bus=slot{n},netdev=net{n},romfile=,mac=02:00:00:00:01:0{n}"
            );
            qemu.args(port.split_whitespace());
        }
        let qemu = inside.run(|| qemu.spawn().unwrap());
        let mut socket = None;
        eventually("QEMU starts", || {
            socket = UnixStream::connect(folder.path().join("serial")).ok();
            socket.is_some()
        });
        let socket = socket.unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(180))).unwrap();
        let mut guest = Self { qemu, serial: BufReader::new(socket), folder };
        guest.answer();
        plug_in(inside);
        guest
    }

    /// What a command printed, and whether it succeeded.
    fn answer(&mut self) -> (String, bool) {
        let mut output = String::new();
        loop {
            let mut line = Vec::new();
            if !self.serial.read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
                panic!("the guest does not answer: {output}");
            }
            let line = String::from_utf8_lossy(&line);
            match line.strip_prefix("=== ") {
                Some(status) => return (output.trim().into(), status.trim() == "0"),
                None => output += &line,
            }
        }
    }

    /// Runs shell commands. Variables and background jobs last from one call to the next.
    pub fn attempt(&mut self, script: &str) -> (String, bool) {
        writeln!(self.serial.get_mut(), "{}", script.replace('\n', " && ")).unwrap();
        self.answer()
    }

    /// The same, where each line must succeed.
    pub fn sh(&mut self, script: &str) -> String {
        let (output, has_succeeded) = self.attempt(script);
        assert!(has_succeeded, "{script}: {output}");
        output
    }

    /// Waits for at most a minute until a command succeeds.
    pub fn wait_until(&mut self, condition: &str) {
        self.sh(&format!("timeout 60 sh -c 'until {condition}; do sleep 0.3; done'"));
    }

    /// Starts a command that ends in a box, whose process is then `$BOX`. Gives its log once the
    /// links are up.
    pub fn start(&mut self, command: &str) -> String {
        self.sh(&format!(": >/tmp/log; {command} --in eth0 --out eth1 2>/tmp/log & BOX=$!"));
        self.sh("until grep -q ^ready /tmp/log || ! kill -0 $BOX; do sleep 0.3; done");
        let log = self.sh("cat /tmp/log");
        assert!(log.contains("\nready") || log.starts_with("ready"), "{log}");
        self.wait_until("fecwire status --json | grep -q \"trouble.: null\"");
        log
    }

    pub fn stop(&mut self) {
        self.sh("kill $BOX\nwait $BOX");
    }

    pub fn status(&mut self) -> Value {
        serde_json::from_str(&self.sh("fecwire status --json")).unwrap()
    }

    pub fn carrier_changes(&mut self) -> String {
        self.sh("cat /sys/class/net/eth[01]/carrier_changes")
    }
}

/// Joins each tap to the namespace's port, by a bridge that passes all that a cable would.
fn plug_in(inside: &Namespace) {
    // br_netfilter would drop frames that are cut short.
    inside.run(|| fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0")).ok();
    for (port, tap) in [("in", "tap0"), ("out", "tap1")] {
        inside.run(|| {
            let netlink = Netlink::open().unwrap();
            let cable = netlink.add_bridge(&format!("cable-{port}")).unwrap().index;
            for name in [port, tap] {
                let index = netlink.by_name(name).unwrap().index;
                netlink.silence(index);
                netlink.set_controller(index, cable).unwrap();
                netlink.forward_everything(index).unwrap();
            }
        });
        let mtu = inside.run(|| Netlink::open()?.by_name(port)).unwrap().mtu;
        shell(inside, &format!("ip link set {tap} mtu {mtu} up; ip link set cable-{port} up"));
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.serial.get_ref().set_read_timeout(Some(Duration::from_secs(2))).ok();
            writeln!(self.serial.get_mut(), "cat /tmp/log; journalctl -u fecwire | tail -30").ok();
            let log = (&mut self.serial).lines().map_while(Result::ok).take(100);
            eprintln!("the guest's log:\n{}", log.collect::<Vec<String>>().join("\n"));
            let console = fs::read(self.folder.path().join("console")).unwrap_or_default();
            eprintln!("its console:\n{}", String::from_utf8_lossy(&console));
        }
        kill(Pid::from_raw(self.qemu.id() as i32), SIGTERM).ok();
        self.qemu.wait().ok();
    }
}
