# Read by packaging/build, from the folder in which it gathers these files.
name: meshnode
arch: ${DEBARCH}
platform: linux
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
description: |-
  peer-to-peer, erasure-coded storage for smart-meter hubs
  Hubs that share a radio hold parity for each other, so that a collector gets
  every reading back even when some of them are lost.
depends:
  - passwd
recommends:
  - ca-certificates
contents:
  - {src: meshnode, dst: /usr/bin/meshnode, file_info: {mode: 0755}}
  - {src: packaging/meshnode.toml, dst: /etc/meshnode/meshnode.toml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: packaging/meshnode.service, dst: /usr/lib/systemd/system/meshnode.service, file_info: {mode: 0644}}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/meshnode, file_info: {mode: 0644}}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_meshnode, file_info: {mode: 0644}}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/meshnode.fish, file_info: {mode: 0644}}
  - {src: docs/*, dst: /usr/share/doc/meshnode/, file_info: {mode: 0644}}
  - {src: changelog.gz, dst: /usr/share/doc/meshnode/changelog.gz, file_info: {mode: 0644}}
  - {src: man/*, dst: /usr/share/man/man1/, file_info: {mode: 0644}}
  - {src: packaging/lintian-overrides, dst: /usr/share/lintian/overrides/meshnode, file_info: {mode: 0644}}
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm
  postremove: packaging/postrm
