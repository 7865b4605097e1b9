package bpf

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/units"
)

// fixed returns x times 2^bits, as far as that fits.
func fixed(x float64, bits int) uint64 {
	if scaled := math.Round(math.Ldexp(x, bits)); scaled < 1<<64 {
		return uint64(scaled)
	}
	return math.MaxUint64
}

// setMarker turns a Go marker's settings into its twin's, and returns the
// state that the twin starts in.
func (s *settings) setMarker(link datapath.Link) (start linkLink, err error) {
	set(s, "capacity", uint64(link.Rate.BytesPerSecond()))
	set(s, "buffer", uint32(link.Buffer))
	s.setRing(1, 0)
	scheme := linkMarkerDROPTAIL
	marker, packets := fifo.PacketLimit(link.Marker)
	set(s, "buffer_packets", uint32(packets))
	switch m := marker.(type) {
	case *aqm.DropTail:
	case *dqm.LBM:
		scheme = linkMarkerLBM
		s.setRing(m.Window, m.MaxAge)
		set(s, "lbm", lbmSettings(m))
		set(s, "meter", meterSettings(link, m))
	case *aqm.RED:
		scheme = linkMarkerRED
		set(s, "red", redSettings(m, link.Rate))
	case *aqm.VQ:
		scheme = linkMarkerVQ
		vq := virtualQueue(m.Limit, link.Rate)
		vq.ThetaQ64 = fixed(m.Theta, 64)
		set(s, "vq", vq)
	case *aqm.AVQ:
		scheme, start.Vq.RateQ43 = linkMarkerAVQ, min(fixed(m.Gamma, 43), 1<<43-1)
		s.setRing(m.Window, m.MaxAge)
		set(s, "vq", avqSettings(m, link.Rate))
	case *pcn.Threshold:
		scheme = linkMarkerPCN
		set(s, "pcn", pcnSettings(&m.ThresholdMeter, &pcn.ExcessMeter{}, m.Dropping))
	case *pcn.Excess:
		scheme = linkMarkerPCN
		set(s, "pcn", pcnSettings(&pcn.ThresholdMeter{}, &m.ExcessMeter, m.Dropping))
	case *pcn.Both:
		scheme = linkMarkerPCN
		set(s, "pcn", pcnSettings(&m.ThresholdMeter, &m.ExcessMeter, m.Dropping))
	default:
		return start, fmt.Errorf("%w: the marker on %s has no kernel version", ErrUnavailable, link.Interface.Name)
	}
	set(s, "scheme", scheme)
	return start, nil
}

func lbmSettings(m *dqm.LBM) linkLbmSettings {
	s := linkLbmSettings{
		CeilingQ27: fixed(m.Ceiling, 27), DiscardAbove: uint32(m.DiscardAbove),
		SqueezeFromQ27: fixed(m.SqueezeFrom, 27), SqueezeToQ27: fixed(m.SqueezeTo, 27),
	}
	for i := range s.CurveQ32 {
		s.CurveQ32[i] = uint32(m.Steepness.Probability(float64(i)/float64(len(s.CurveQ32)-1)) * math.MaxUint32)
	}
	return s
}

func meterSettings(link datapath.Link, m *dqm.LBM) linkMeterSettings {
	s := linkMeterSettings{
		PaceUsQ16: fixed(gauge.Pace(link.Rate).Seconds()*1e6, 16),
		Id:        link.Place.ID, BestEffortLimit: uint32(gauge.BestEffortLimit(link.Link, m)),
	}
	for i := range s.FadingQ64 {
		s.FadingQ64[i] = fixed(gauge.Fading(gauge.Tick<<i), 64)
	}
	address := link.Place.Addr.As16()
	for i := range s.Address {
		s.Address[i] = binary.NativeEndian.Uint32(address[4*i:])
	}
	return s
}

func redSettings(m *aqm.RED, rate units.Rate) linkRedSettings {
	s := linkRedSettings{
		MinQ38: fixed(m.Min, 38), MaxQ38: fixed(m.Max, 38), EndQ38: fixed(m.Max, 38), MaxP_q32: fixed(m.MaxP, 32),
		WeightQ64: fixed(m.Weight, 64), PacketTime: uint64(max(rate.TimeFor(m.Packet), 1)), Spare: uint32(m.Spare),
	}
	if *m.Gentle {
		s.EndQ38 *= 2
	}
	for i := range s.DecayQ64 {
		s.DecayQ64[i] = fixed(math.Exp(math.Ldexp(math.Log1p(-m.Weight), i)), 64)
	}
	return s
}

func virtualQueue(limit units.Size, rate units.Rate) linkVqSettings {
	return linkVqSettings{Limit: uint64(limit) * uint64(time.Second), LongestDrain: math.MaxUint64 / uint64(rate.BytesPerSecond())}
}

func avqSettings(m *aqm.AVQ, rate units.Rate) linkVqSettings {
	s := virtualQueue(m.Limit, rate)
	s.GammaQ27, s.GainQ54 = fixed(m.Gamma, 27), fixed(m.Alpha/float64(time.Second), 54)
	s.LongestStep = math.MaxUint64 / max(s.GainQ54, 1)
	s.Arrivals = map[aqm.Arrivals]linkArrivals{
		aqm.AllPackets: linkArrivalsALL_PACKETS, aqm.AcceptedPackets: linkArrivalsACCEPTED_PACKETS, aqm.ECTPackets: linkArrivalsECT_PACKETS,
	}[m.Arrivals]
	return s
}

func pcnSettings(threshold *pcn.ThresholdMeter, excess *pcn.ExcessMeter, dropping pcn.Dropping) linkPcnSettings {
	nanobits := func(size units.Size) uint64 { return uint64(size) * 8e9 }
	fixedPart, perByte := excess.Increment()
	s := linkPcnSettings{
		Admissible: uint64(threshold.Admissible), RampFrom: nanobits(*cmp.Or(threshold.RampFrom, &threshold.Threshold)),
		Threshold: nanobits(threshold.Threshold), Size: nanobits(threshold.Size),
		Supportable: uint64(excess.Supportable), Depth: nanobits(excess.Depth),
		FixedIncrement: fixed(8e9*fixedPart, 0), IncrementPerByte: fixed(8e9*perByte, 0),
		OpenBuffer: uint32(dropping.Limit()),
		Victims:    map[pcn.Victims]linkVictims{pcn.Marked: linkVictimsMARKED, pcn.Unmarked: linkVictimsUNMARKED}[dropping.Drop],
	}
	if excess.SizeIndependent {
		s.LeastNeeded = nanobits(excess.MTU)
	}
	return s
}
