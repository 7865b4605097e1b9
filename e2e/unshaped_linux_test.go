package e2e

import (
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

func TestAnUnshapedLinkAdmitsAndLeavesTheQdiscAlone(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		n.run("core", "tc", strings.Fields("qdisc add dev to-out root handle 1: pfifo limit 77")...)
		ownQdisc := func() {
			t.Helper()
			wantMatches(t, n.run("core", "tc", "qdisc", "show", "dev", "to-out"), `^qdisc pfifo 1: root .*limit 77p\s*$`)
		}
		n.gateway("in", "")
		core := n.node("core", "link.to-out = {rate = '2Mbit', shape = false, aqm = 'lbm'}\nlink.to-in = {shape = false, aqm = 'lbm'}")
		n.gateway("out", "")
		n.start("bob", "receive").expect("listening")
		n.send("198.18.3.2", "400kbit").expect("admitted")
		n.await("core", "the flow as reserved", func(s control.Status) bool { return s.Queues[1].Reserved.Packets > 50 })
		n.send("198.18.3.2", "1950kbit").expect("refused: .* link .* has (no )?room")
		wantMatches(t, n.run("core", "loadgate", "show", "queues"), `to-in +lbm +10.0 Gbit/s +- `) // which is what a veth says

		// Best effort at five times the rate all passes.
		n.start("alice", "send", "198.18.3.2", "--rate", "10Mbit", "--packet", "1000", "--duration", "1s", "--no-reserve")
		n.await("core", "all of it", func(s control.Status) bool {
			return s.Queues[1].Carried.Packets-s.Queues[1].Reserved.Packets >= 1200 && len(s.Queues[1].Drops) == 0
		})
		ownQdisc()
		core.stop(syscall.SIGTERM)
		ownQdisc()
	})
}
