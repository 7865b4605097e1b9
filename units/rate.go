package units

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// Rate is a data rate in bits per second.
type Rate int64

// Common rates.
const (
	Kbit Rate = 1e3
	Mbit Rate = 1e6
	Gbit Rate = 1e9
)

var ratePrefixes = []scale{{"T", 1e12}, {"G", 1e9}, {"M", 1e6}, {"k", 1e3}, {"", 1}}

// ParseRate reads "80kbit", "10 Mbit/s" or "10Mbps", in any letter case. It
// refuses a bare number and "10MBps", which could mean bytes.
func ParseRate(text string) (Rate, error) {
	number, unit, ok := split(text)
	if ok && (unit == "" || strings.HasSuffix(unit, "Bps") || strings.Contains(unit, "B/")) {
		return 0, fmt.Errorf("the rate %q could mean bits or bytes; write it in bits, such as \"10Mbit\"", text)
	}
	for _, suffix := range []string{"bit", "bits", "bit/s", "bits/s", "bps", "b/s"} {
		if prefix, found := strings.CutSuffix(strings.ToLower(unit), suffix); ok && found {
			if n, ok := times(number, prefix, ratePrefixes); ok {
				return Rate(n), nil
			}
		}
	}
	return 0, fmt.Errorf("%q is not a rate; write one such as \"80kbit\" or \"10Mbit\"", text)
}

// RateOf returns the rate that carries size in d, or 0 if d is not positive.
func RateOf(size Size, d time.Duration) Rate {
	if d <= 0 {
		return 0
	}
	return Rate(min(math.Round(8*float64(size)/d.Seconds()), largest))
}

// BytesPerSecond returns r in bytes per second.
func (r Rate) BytesPerSecond() float64 { return float64(r) / 8 }

// TimeFor returns how long size takes at r, which must be positive.
func (r Rate) TimeFor(size Size) time.Duration {
	return time.Duration(float64(size)*8e9/float64(r) + 0.5)
}

// SizeIn returns how much r carries in d.
func (r Rate) SizeIn(d time.Duration) Size {
	return Size(math.Round(r.BytesPerSecond() * d.Seconds()))
}

// String writes r exactly, in a form that ParseRate reads.
func (r Rate) String() string { return format(int64(r), ratePrefixes) + "bit" }

// Rounded writes r to three digits, for people: "7.99 Mbit/s".
func (r Rate) Rounded() string { return rounded(int64(r), ratePrefixes) + "bit/s" }

// MarshalText implements encoding.TextMarshaler.
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Rate) UnmarshalText(text []byte) (err error) {
	*r, err = ParseRate(string(text))
	return err
}
