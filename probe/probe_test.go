package probe

import (
	"bytes"
	"context"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/units"
)

func TestBlockingFormula(t *testing.T) {
	for _, c := range []struct {
		limit             float64
		echoes            int
		p, early, refused float64
	}{
		{0.1, 9, 0.1, 0.225159022, 0.612579511}, {0.1, 10, 0.05, 0.071211396, 0.086138356}, {0.1, 10, 0.1, 0.225159022, 0.263901071},
		{0.1, 20, 0.05, 0.104177182, 0.111232962}, {0.1, 20, 0.1, 0.354593068, 0.377107264}, {0.1, 30, 0.1, 0.435753719, 0.450775734},
		{0.1, 50, 0.2, 0.968090073, 0.971101342}, {0.05, 20, 0.05, 0.245292795, 0.264160475}, {0.05, 40, 0.02, 0.075253775, 0.077413158},
		{0.25, 8, 0.2, 0.187353600, 0.234539520}, {0.25, 20, 0.25, 0.481939681, 0.508540451},
	} {
		if early, refused := Blocking(c.limit, c.echoes, c.p); math.Abs(early-c.early) > 1e-9 || math.Abs(refused-c.refused) > 1e-9 {
			t.Errorf("%+v: got %.9f and %.9f", c, early, refused)
		}
	}
}

func TestResidualLossAndParity(t *testing.T) {
	const refused = -1
	for _, c := range []struct {
		loss     float64
		residual [5]float64
		parity   [3]int // for targets of 0.5, 1 and 1.5%
	}{
		{0.01, [5]float64{1e-2, 1.820931e-03, 1.851167e-04, 1.335629e-05, 7.605251e-07}, [3]int{1, 0, 0}},
		{0.02, [5]float64{2e-2, 6.647841e-03, 1.306977e-03, 1.853954e-04, 2.089679e-05}, [3]int{2, 1, 1}},
		{0.05, [5]float64{5e-2, 3.207570e-02, 1.415141e-02, 4.741152e-03, 1.290725e-03}, [3]int{3, 3, 2}},
		{0.08, [5]float64{8e-2, 6.490453e-02, 4.075179e-02, 2.046348e-02, 8.561007e-03}, [3]int{refused, 4, 4}},
		{0.1, [5]float64{1e-1, 8.784233e-02, 6.352700e-02, 3.799591e-02, 1.927310e-02}, [3]int{refused, refused, refused}},
	} {
		for parity, want := range c.residual {
			if got := Residual(c.loss, parity); math.Abs(got/want-1) > 1e-6 {
				t.Errorf("loss %v with %d of parity leaves %v; want %v", c.loss, parity, got, want)
			}
		}
		for i, want := range c.parity {
			if got, enough := Parity(c.loss, 0.005*float64(i+1), 4); enough != (want != refused) || enough && got != want {
				t.Errorf("loss %v, target %d: %d, %v; want %d", c.loss, i, got, enough, want)
			}
		}
	}
}

func TestRecoveryLeavesTheResidualLoss(t *testing.T) {
	const packets, loss, parity = 200_000, 0.05, 2
	rng, seen := rand.New(rand.NewPCG(1, 1)), map[uint32]bool{}
	encoder, err := NewEncoder(parity)
	var decoder Decoder
	for i := uint32(0); i < packets && err == nil; i++ {
		err = encoder.Encode(be.AppendUint32(be.AppendUint32(nil, i), ^i), func(datagram []byte, _ bool) {
			if rng.Float64() < loss {
				return
			}
			decoder.Decode(datagram, func(payload []byte, _ bool) {
				number := be.Uint32(payload)
				if seen[number] || be.Uint32(payload[4:]) != ^number {
					t.Fatalf("%x is wrong, or comes twice", payload)
				}
				seen[number] = true
			})
		})
	}
	if left := 1 - float64(len(seen))/packets; err != nil || math.Abs(left-Residual(loss, parity)) > 0.002 {
		t.Errorf("%v is lost, %v", left, err)
	}
}

var prober = netip.MustParseAddrPort("198.18.0.1:1")

// overPath probes on a fake clock, with a round trip of 50 ms. treat says what
// becomes of the nth probe.
func overPath(t *testing.T, c Config, treat func(n int) (_ ecn.Codepoint, arrives bool)) Result {
	if err := c.Validate(); err != nil {
		t.Fatal(err)
	}
	type flight struct {
		due  time.Duration
		echo []byte
	}
	var flights []flight
	var reflector Reflector
	p := NewProber(0, c, 80*units.Kbit, 200, rand.New(rand.NewPCG(1, 1)))
	for n := 0; ; {
		if r, done := p.Result(); done {
			return r
		}
		now := p.Deadline()
		if len(flights) > 0 && flights[0].due <= now {
			p.Receive(flights[0].due, flights[0].echo)
			flights = flights[1:]
		} else if payload, send := p.Advance(now, nil); send {
			if c, arrives := treat(n); arrives {
				echo, _ := reflector.Reflect(nil, prober, payload, c)
				flights = append(flights, flight{now + 50*time.Millisecond, echo})
			}
			n++
		}
	}
}

func TestVerdicts(t *testing.T) {
	every := func(markEach, loseEach int) func(int) (ecn.Codepoint, bool) {
		return func(n int) (ecn.Codepoint, bool) {
			if n%markEach == markEach-1 {
				return ecn.CE, true
			}
			return ecn.ECT0, n%loseEach != loseEach/2
		}
	}
	const never = 1 << 30
	bleach := func(int) (ecn.Codepoint, bool) { return ecn.NotECT, true }
	fec := Config{Method: FEC, LossTarget: 0.005}
	for name, c := range map[string]struct {
		Config
		treat                      func(int) (ecn.Codepoint, bool)
		want                       Verdict
		mostSent, attempts, parity int
	}{
		"a clear path":                {Config{}, every(never, never), Admitted, 20, 1, 0},
		"few marks":                   {Config{}, every(12, never), Admitted, 20, 1, 0},
		"early abort on marks":        {Config{}, every(1, never), Marked, 4, 1, 0},
		"early abort on loss":         {Config{}, every(never, 4), Lossy, 8, 1, 0},
		"the first packet is lost":    {Config{}, every(never, 1), NoAnswer, 1, 1, 0},
		"bleaching":                   {Config{}, bleach, Bleached, 1, 1, 0},
		"fec needs no parity":         {fec, every(never, never), Admitted, 150, 1, 0},
		"fec with 2% loss":            {fec, every(never, 50), Admitted, 150, 1, 2},
		"fec with 10% loss":           {fec, every(never, 10), Lossy, 150, 3, 0},
		"fec with 2% marks":           {fec, every(50, never), Admitted, 150, 1, 0},
		"parity lowers the limit":     {Config{Method: FEC, LossTarget: 0.005, MarkLimit: 0.021}, every(50, 50), Marked, 150, 3, 0},
		"a higher limit has priority": {Config{Method: FEC, LossTarget: 0.005, MarkLimit: 0.04}, every(50, 50), Admitted, 150, 1, 2},
		"fec goes by loss alone":      {fec, bleach, Admitted, 150, 1, 0},
	} {
		if r := overPath(t, c.Config, c.treat); r.Verdict != c.want || r.Sent > c.mostSent || r.Attempts != c.attempts || r.Parity != c.parity {
			t.Errorf("%s: %+v", name, r)
		}
	}
}

func TestTimeToAVerdict(t *testing.T) {
	took := overPath(t, Config{}, func(int) (ecn.Codepoint, bool) { return ecn.ECT0, true }).Took
	if nominal := NominalTime(80*units.Kbit, 200, 50*time.Millisecond, 0.1); nominal != 200*time.Millisecond || took < 330*time.Millisecond || took > 420*time.Millisecond {
		t.Errorf("Eq. 2 gives %v, and the protocol takes %v", nominal, took)
	}
}

func TestReflectorKeepsBoundedState(t *testing.T) {
	var r Reflector
	for id := range uint32(10 * MaxProbes) {
		r.Reflect(nil, prober, header{id: id}.append(nil, kindProbe), ecn.ECT0)
	}
	if n := len(r.recent) + len(r.older); n > 2*MaxProbes || n == 0 {
		t.Errorf("it knows %d probes", n)
	}
}

func TestOverLoopback(t *testing.T) {
	listener, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go func() { _ = listener.Reflect(ctx) }()
	if r, err := Run(ctx, Config{}, Flow{To: listener.Addr(), Rate: units.Mbit, Packet: 200}); err != nil || r.Verdict != Admitted || r.Received < 10 {
		t.Errorf("%+v, %v", r, err)
	}
}

func FuzzDatagrams(f *testing.F) {
	f.Add(header{id: 1}.append(nil, kindProbe), uint8(HeaderSize))
	f.Add(bytes.Repeat([]byte(magic+"\x03\x01\x00\x00\x00\x00\x14x"), 25), uint8(10))
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		var r Reflector
		var d Decoder
		config := Config{}
		_ = config.Validate()
		p := NewProber(0, config, units.Mbit, 200, rand.New(rand.NewPCG(1, 1)))
		p.Advance(0, nil)
		for datagram := range slices.Chunk(data, max(int(size), 1)) {
			p.Receive(time.Millisecond, datagram)
			echo, _ := r.Reflect(nil, prober, datagram, ecn.CE)
			if _, again := r.Reflect(nil, prober, echo, ecn.CE); again || len(echo) > len(datagram) {
				t.Errorf("%x is answered with %x", datagram, echo)
			}
			d.Decode(datagram, func([]byte, bool) {})
			if d.Delivered > d.Expected {
				t.Errorf("%d delivered of %d", d.Delivered, d.Expected)
			}
		}
	})
}
