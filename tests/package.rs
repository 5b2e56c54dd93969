//! The Debian package, installed over a throwaway layer of this machine's own files.

use std::path::Path;

use crate::support::{
    have_program,
    process::{FECWIRE, command, run},
    rig::live_turn,
};

/// The mounts are the namespace's own, so nothing outside it changes.
const SCRIPT: &str = r#"set -e
mount -t tmpfs layers layers
for folder in /etc /usr /var; do
    mkdir -p "layers/upper$folder" "layers/work$folder"
    mount -t overlay layer -o "lowerdir=$folder,upperdir=$PWD/layers/upper$folder,workdir=$PWD/layers/work$folder" "$folder"
done
mount -t tmpfs run /run
dpkg --path-include='/usr/share/*' --no-triggers --install ./*.deb >&2
id fecwire >&2
fecwire check /etc/fecwire/fecwire.toml >&2
test -z "$(systemd-analyze verify --man=no /lib/systemd/system/fecwire.service 2>&1 | tee /dev/stderr)"
zcat /usr/share/man/man1/fecwire-encode.1.gz | grep -q 'block\\-time'
bash -c '. /usr/share/bash-completion/completions/fecwire && complete -p fecwire' >&2
fecwire demo --json --seconds 2
dpkg --no-triggers --purge fecwire >&2
test ! -e /usr/bin/fecwire
"#;

#[test]
fn the_installed_package_verifies_and_runs_the_demo() {
    let tools = ["dpkg-shlibdeps", "systemd-analyze", "ffmpeg", "unshare"];
    let Some(_turn) = live_turn().filter(|_| tools.into_iter().all(have_program)) else { return };
    let folder = tempfile::tempdir().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/deb");
    run(command(script.to_str().unwrap(), "").arg(folder.path()).arg(FECWIRE), &[]).ok();
    std::fs::create_dir(folder.path().join("layers")).unwrap();
    let mut installed = command("unshare", "--mount --net sh -c");
    let demo = run(
        installed.arg(SCRIPT).current_dir(&folder).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"),
        &[],
    )
    .json();
    assert!(demo["identical"] == true && demo["live"] == true, "{demo}");
}
