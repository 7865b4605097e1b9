package audit

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/rsvp"
)

func isProbe(p Packet) bool { return strings.HasPrefix(string(p.Payload), "LP\x01") }
func isShard(p Packet) bool { return strings.HasPrefix(string(p.Payload), "LP\x03") }
func isData(p Packet) bool {
	return p.Protocol == iphdr.TCP && p.Data > 0 || p.Protocol == iphdr.UDP && !isProbe(p) && (!isShard(p) || p.Payload[8] < probe.Block)
}

// class counts the one that goes to a port.
func (c Capture) class(port uint16) figures {
	own := func(p Packet) bool { return !p.Back && p.Dst.Port() == port }
	sent, arrived := where(c[Before], own), where(c[After], own)
	back := where(c[Before], func(p Packet) bool { return p.Back && p.Src.Port() == port })
	f := figures{"unanswered": 0, "terminated": 0, "blocked": 0, "received_ecn": 0}
	arrivals := byID(arrived)
	switch {
	case sent[0].Protocol == iphdr.TCP:
		f.transfers(sent, arrived, back)
		f.packets(sent, arrivals)
		for _, name := range []string{"mean", "p99", "max"} {
			delete(f, "delay_ms."+name)
		}
	case isProbe(sent[0]):
		f.probes(sent, back)
		f.recover(sent, arrivals)
		f.datagrams(sent, arrivals)
	default:
		f.requests(c[Before], port)
		f.datagrams(sent, arrivals)
	}
	f["offered"] = f["admitted"] + f["blocked"]
	if f["offered"] > 0 {
		f["blocking"] = f["blocked"] / f["offered"]
	}
	return f
}

func (f figures) packets(sent []Packet, arrivals map[uint64]Packet) {
	var delays []time.Duration
	for _, p := range where(sent, func(p Packet) bool { return isData(p) && measured(p.At) }) {
		f["sent"]++
		if arrival, ok := arrivals[p.ID]; ok {
			delays = append(delays, arrival.At-p.At)
			if arrival.ECN.Capable() {
				f["received_ecn"]++
			}
		}
	}
	f["received"] = float64(len(delays))
	f["loss"] = 1 - f["received"]/f["sent"]
	f.spread("delay_ms", delays)
}

func (f figures) datagrams(sent []Packet, arrivals map[uint64]Packet) {
	f.packets(sent, arrivals)
	f.flows(sent, arrivals)
	for _, p := range where(sent, isData) {
		if arrival, ok := arrivals[p.ID]; ok && measured(arrival.At) {
			f["goodput_bps"] += 8 * float64(p.Size) / (to - from).Seconds()
		}
	}
}

// flows compares each flow's packets with one another, and its rate with the other flows'.
func (f figures) flows(sent []Packet, arrivals map[uint64]Packet) {
	var rates []float64
	var swing time.Duration
	var pairs int
	for _, flow := range bySender(where(sent, func(p Packet) bool { return isData(p) && measured(p.At) })) {
		came := where(flow, func(p Packet) bool { _, ok := arrivals[p.ID]; return ok })
		// Those that parity makes good follow the packet that has completed their block.
		slices.SortStableFunc(came, func(a, b Packet) int {
			return cmp.Or(cmp.Compare(arrivals[a.ID].At, arrivals[b.ID].At), cmp.Compare(arrivals[a.ID].ID^a.ID, arrivals[b.ID].ID^b.ID))
		})
		for i := 1; i < len(came); i++ {
			swing, pairs = swing+(arrivals[came[i].ID].At-came[i].At-arrivals[came[i-1].ID].At+came[i-1].At).Abs(), pairs+1
		}
		if span := (flow[len(flow)-1].At - flow[0].At).Seconds() * float64(len(flow)) / float64(len(flow)-1); span >= 1 {
			rates = append(rates, float64(len(came))/span)
		}
	}
	f["jitter_ms"] = float64(swing) / float64(pairs) / 1e6
	f.jain(rates)
}

// requests follows each flow's RSVP at its sender.
func (f figures) requests(packets []Packet, port uint16) {
	asked, answers := map[netip.AddrPort]time.Duration{}, map[netip.AddrPort]string{}
	var setups []time.Duration
	f["admitted"] = 0
	for _, p := range packets {
		m, err := rsvp.Parse(p.Payload)
		if p.Protocol != iphdr.RSVP || err != nil {
			continue
		}
		session, _ := rsvp.Find[rsvp.Session](m)
		template, _ := rsvp.Find[rsvp.SenderTemplate](m)
		filter, _ := rsvp.Find[rsvp.FilterSpec](m)
		sender := cmp.Or(template.Src, filter.Src)
		answer := func(what string, at time.Duration) {
			answers[sender] = what
			if measured(at) {
				f[what]++
			}
		}
		switch fails := m.Type == rsvp.PathErr || m.Type == rsvp.ResvTear; {
		case session.Dst.Port() != port:
		case m.Type == rsvp.Path:
			asked[sender] = cmp.Or(asked[sender], p.At)
		case m.Type == rsvp.Resv && answers[sender] == "":
			answer("admitted", asked[sender])
			if measured(asked[sender]) {
				setups = append(setups, p.At-asked[sender])
			}
		case fails && answers[sender] == "":
			answer("blocked", asked[sender])
		case fails && answers[sender] == "admitted":
			answer("terminated", p.At)
		case m.Type == rsvp.PathTear && answers[sender] == "":
			answer("blocked", asked[sender])
			answer("unanswered", asked[sender])
		case m.Type == rsvp.PathTear:
			answers[sender] = "over"
		}
	}
	f.spread("setup_ms", setups)
}

// probes takes a flow for admitted if data follows them.
func (f figures) probes(sent, back []Packet) {
	const timeout = time.Second
	var setups []time.Duration
	echoes := bySender(back)
	for sender, flow := range bySender(sent) {
		probes, data := where(flow, isProbe), where(flow, isData)
		f["probe_bps"] += 8 * float64(probes[0].Size) * count(probes, func(p Packet) bool { return measured(p.At) }) / (to - from).Seconds()
		switch {
		case !measured(probes[0].At):
		case len(data) == 0:
			f["blocked"]++
		default:
			f["admitted"]++
			verdict := echoes[sender][len(echoes[sender])-1].At
			if data[0].At-verdict > timeout { // the last probe was lost
				verdict += timeout
			}
			setups = append(setups, verdict-probes[0].At)
		}
	}
	f.spread("setup_ms", setups)
}

// recover adds the packets that parity makes good to the arrivals.
func (f figures) recover(sent []Packet, arrivals map[uint64]Packet) {
	const lossTarget = 0.01
	var parity, data float64
	f["recovered"], f["missed_target"] = 0, 0
	for _, flow := range bySender(where(sent, isShard)) {
		blocks := map[uint32][]Packet{}
		for _, p := range flow {
			number := binary.BigEndian.Uint32(p.Payload[4:])
			blocks[number] = append(blocks[number], p)
		}
		came := func(p Packet) bool { _, ok := arrivals[p.ID]; return ok }
		for _, block := range blocks {
			got := where(block, came)
			for _, p := range where(block, func(p Packet) bool { return isData(p) && !came(p) && len(got) >= probe.Block }) {
				arrivals[p.ID] = arrivals[got[probe.Block-1].ID]
				f["recovered"] += count([]Packet{p}, func(p Packet) bool { return measured(p.At) })
			}
		}
		data += count(flow, func(p Packet) bool { return isData(p) && measured(p.At) })
		parity += count(flow, func(p Packet) bool { return !isData(p) && measured(p.At) })
		if all := where(flow, isData); measured(arrivals[where(all, came)[0].ID].At) {
			f["judged"]++
			if 1-count(all, came)/float64(len(all)) > lossTarget {
				f["missed_target"]++
			}
		}
	}
	f["redundancy"], f["missed_target"] = parity/data, f["missed_target"]/f["judged"]
}

func (f figures) transfers(sent, arrived, acks []Packet) {
	const segment, packet = 1460, 1500
	var times []time.Duration
	var rates []float64
	goodput := map[netip.AddrPort]float64{}
	ends := bySender(where(acks, func(p Packet) bool { return p.AcksAll }))
	for sender, flow := range bySender(sent) {
		if measured(flow[0].At) {
			f["admitted"]++
		}
		if end := ends[sender]; end != nil && measured(end[0].At) {
			times = append(times, end[0].At-flow[0].At)
		}
		highest := 0
		for _, p := range where(flow, isData) {
			if p.Offset < highest && measured(p.At) {
				f["resent"]++
			}
			highest = max(highest, p.Offset+p.Data)
		}
	}
	for sender, flow := range bySender(arrived) {
		pieces, next := map[int]int{}, 0
		for _, p := range where(flow, isData) {
			pieces[p.Offset] = max(pieces[p.Offset], p.Data)
			for ; pieces[next] > 0; next += pieces[next] {
				if measured(p.At) {
					goodput[sender] += float64(pieces[next])
					f["goodput_bps"] += 8 * float64(pieces[next]) * packet / segment / (to - from).Seconds()
				}
			}
		}
	}
	for sender, flow := range bySender(sent) {
		start, end := flow[0].At, to
		if acks := ends[sender]; acks != nil {
			end = min(acks[0].At, to)
		}
		if span := end - max(start, from); span >= time.Second || measured(start) && end < to {
			rates = append(rates, goodput[sender]/span.Seconds())
		}
	}
	f.jain(rates)
	f["transfers"] = float64(len(times))
	f.spread("transfer_ms", times)
	f.spread("setup_ms", []time.Duration{0})
}

// bySender groups packets by the end at which their flow began.
func bySender(packets []Packet) map[netip.AddrPort][]Packet {
	flows := map[netip.AddrPort][]Packet{}
	for _, p := range packets {
		sender := p.Src
		if p.Back {
			sender = p.Dst
		}
		flows[sender] = append(flows[sender], p)
	}
	return flows
}
