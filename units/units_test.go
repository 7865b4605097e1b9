package units

import (
	"strings"
	"testing"
	"time"
)

func TestParseRate(t *testing.T) {
	for text, want := range map[string]Rate{
		"80kbit": 80 * Kbit, "10Mbit": 10 * Mbit, "10 Mbit/s": 10 * Mbit, "10Mbps": 10 * Mbit,
		"10MBIT": 10 * Mbit, "10 MBit/s": 10 * Mbit, "10MBPS": 10 * Mbit, "10mbps": 10 * Mbit,
		" 2.4\u00a0Mbit ": 2400 * Kbit, "100Gbit": 100 * Gbit, "300bit": 300,
	} {
		if got, err := ParseRate(text); got != want || err != nil {
			t.Errorf("ParseRate(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"10MBps": "bits or bytes", "10MB/s": "bits or bytes", "1000": "bits or bytes",
		"": "not a rate", "-1Mbit": "not a rate", "1,5Mbit": "not a rate", "10M": "not a rate",
		"9999999Tbit": "not a rate", "1 0Mbit": "not a rate",
	} {
		if _, err := ParseRate(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRate(%q) gave %v; want an error with %q", text, err, want)
		}
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]Size{"64kB": 64000, "64 KB": 64000, "64KiB": 65536, "1500": 1500, "1.5MB": 1500 * KB} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "64kbit", "-1", "1.500", "64k"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d; want an error", text, got)
		}
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"250 MS": 250 * time.Millisecond, "2min": 2 * time.Minute, "0": 0} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "50", "-1s", "soon"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v; want an error", text, got)
		}
	}
}

func TestArithmetic(t *testing.T) {
	const gap = 20 * time.Millisecond
	if got := (80 * Kbit).TimeFor(200); got != gap {
		t.Errorf("TimeFor = %v", got)
	}
	if got := (80 * Kbit).SizeIn(gap); got != 200 {
		t.Errorf("SizeIn = %v", got)
	}
	if got := RateOf(200, gap); got != 80*Kbit {
		t.Errorf("RateOf = %v", got)
	}
	for rate, want := range map[Rate]string{7_991_234: "7.99 Mbit/s", 999_999: "1.00 Mbit/s", 800 * Kbit: "800 kbit/s", 0: "0 bit/s"} {
		if got := rate.Rounded(); got != want {
			t.Errorf("%d rounds to %q; want %q", rate, got, want)
		}
	}
	if got := Size(3_058_304).Rounded() + ", " + Size(44).Rounded(); got != "3.06 MB, 44 B" {
		t.Errorf("sizes round to %s", got)
	}
}

// Whatever is read must be written so that it reads back the same.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"80kbit", "1.234567 Gbps", "64KiB", "1500", "250ms"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		roundTrip(t, text, ParseRate)
		roundTrip(t, text, ParseSize)
		roundTrip(t, text, ParseDuration)
	})
}

func roundTrip[T interface {
	~int64
	String() string
}](t *testing.T, text string, parse func(string) (T, error)) {
	t.Helper()
	first, err := parse(text)
	if err != nil {
		return
	}
	if second, err := parse(first.String()); second != first || err != nil || first < 0 {
		t.Errorf("%q reads as %d, and %q as %d, %v", text, first, first.String(), second, err)
	}
}
