#!/usr/bin/env bash
# Installs the node of this folder as a service, or applies its changed files. Run it as root, with
# the binary at /usr/local/bin/snaptree. With DESTDIR set, it only copies the files under there.
set -euo pipefail
cd "$(dirname "$0")"
root=${DESTDIR-}

install -d -m 750 "$root/etc/snaptree"
install -m 640 -t "$root/etc/snaptree" node.toml cluster.json ./*.pem ./*.key ./*.token
install -D -m 644 -t "$root/etc/systemd/system" snaptree.service
[ -z "$root" ] || exit 0

id snaptree >/dev/null 2>&1 || useradd --system --user-group --no-create-home snaptree
chgrp -R snaptree /etc/snaptree
/usr/local/bin/snaptree node --config /etc/snaptree/node.toml --check
systemctl daemon-reload
systemctl enable snaptree
systemctl reload-or-restart snaptree
