package e2e

import (
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/units"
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

// A tap's speed, unlike a veth's, can be set.
func TestALinkFollowsItsWiresSpeed(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "bpf", "in core")
	n.ip("core", "tuntap add wire mode tap\nlink set dev wire up")
	agree := func(megabits string) { n.run("core", "ethtool", "-s", "wire", "speed", megabits, "duplex", "full") }
	runsAt := func(rate units.Rate) {
		t.Helper()
		n.await("core", rate.String(), func(s control.Status) bool { return len(s.Queues) == 1 && s.Queues[0].RateBps == int64(rate) })
	}
	agree("1000")
	core := n.node("core", "link.wire = {shape = false, aqm = 'lbm'}")
	runsAt(units.Gbit)
	agree("100")
	core.expect(`(?s)starting again on an interface that has changed.*msg=running`)
	runsAt(100 * units.Mbit)
}
