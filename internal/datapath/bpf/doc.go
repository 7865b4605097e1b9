// Package bpf is the data path in the kernel: eBPF programs on an interface's
// tc hooks. The programs in c/ are twins of the Go algorithms, and a
// differential test holds them to those.
//
// The compiled objects are committed. After changing the C, run "go generate",
// which needs clang 14, llvm-strip and libbpf's headers.
package bpf

//go:generate -command compile go tool bpf2go -tags linux -no-global-types -cflags "-O2 -g -Wall -Werror -fno-strict-aliasing -mcpu=v3 -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu"
//go:generate compile -type flow -type datagram -type edge_counters -type entry -type tuning -type mark -type taken_gauge -type spec -type bucket -type peer -type share -type observation -type sampling -type booking -type conditions gateway c/gateway.c
//go:generate compile -type link -type tally -type counters -type marker -type verdict -type arrivals -type lbm_settings -type meter_settings -type red_settings -type vq_settings -type pcn_settings -type victims link c/link.c
