//! The Debian package, installed in a folder of its own.

use std::fs;

use crate::support::*;

#[test]
fn the_package_installs_and_its_demo_runs() {
    let folder = Folder::new();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package");
    let package = folder.run(&format!("env CONF={CONF} {script} ."));
    let package = package.trim();
    let depends = folder.run(&format!("dpkg-deb --field {package} Depends"));
    assert!(depends.contains("libc6") && depends.contains("libasound2"), "{depends}");

    // The libraries are this machine's, outside the root.
    fs::create_dir_all(folder.path("root/var/lib/dpkg")).unwrap();
    let root = folder.path("root").display().to_string();
    let forced = "--force-depends,not-root,bad-path,script-chrootless --log=dpkg.log";
    folder.run(&format!("dpkg --root={root} {forced} --path-include=* --install {package}"));
    assert!(folder.run("root/usr/bin/conf demo --output heard.wav").contains("What first heard"));
    assert!(rms(&floats(&folder.read_wav("heard.wav").1)) > 0.05);

    assert!(folder.run("gzip -dc root/usr/share/man/man1/conf.1.gz").contains("CONF SERVE"));
    for file in [
        "bash-completion/completions/conf",
        "zsh/vendor-completions/_conf",
        "fish/vendor_completions.d/conf.fish",
    ] {
        assert!(
            fs::read_to_string(folder.path(&format!("root/usr/share/{file}")))
                .unwrap()
                .contains("stay")
        );
    }
    for name in ["conf-serve", "conf-intercom"] {
        let unit =
            fs::read_to_string(folder.path(&format!("root/usr/lib/systemd/system/{name}.service")))
                .unwrap();
        assert!(
            unit.contains("ExecStart=/usr/bin/conf ")
                && unit.contains(&format!("=/etc/default/{name}\n"))
        );
        // It may come to hold a key.
        assert_eq!(folder.run(&format!("stat -c %a root/etc/default/{name}")), "600\n");
    }
}
