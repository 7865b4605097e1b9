package units

import "fmt"

// Size is an amount of data in bytes.
type Size int64

// Common sizes.
const (
	KB Size = 1e3
	MB Size = 1e6
	GB Size = 1e9
)

var (
	decimalSizes = []scale{{"GB", 1e9}, {"MB", 1e6}, {"kB", 1e3}, {"B", 1}}
	allSizes     = append([]scale{
		{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}, {"bytes", 1}, {"", 1},
	}, decimalSizes...)
)

// ParseSize reads "64kB" (64,000 bytes), "64KiB" (65,536) or a number of
// bytes, in any letter case.
func ParseSize(text string) (Size, error) {
	if number, unit, ok := split(text); ok {
		n, ok := times(number, unit, allSizes)
		// "1.500" is more likely 1500 with a thousands mark than 2 bytes.
		if partOfAByte := unit == "" && float64(n) != number; ok && !partOfAByte {
			return Size(n), nil
		}
	}
	return 0, fmt.Errorf("%q is not a size; write one such as \"64kB\", \"64KiB\" or 1500", text)
}

// String writes s exactly, in a form that ParseSize reads.
func (s Size) String() string { return format(int64(s), decimalSizes) }

// Rounded writes s to three digits, for people: "3.06 MB".
func (s Size) Rounded() string { return rounded(int64(s), decimalSizes) }

// MarshalText implements encoding.TextMarshaler.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSize(string(text))
	return err
}
