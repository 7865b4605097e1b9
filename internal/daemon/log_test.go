package daemon

import (
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestLogIsLimited(t *testing.T) {
	var out strings.Builder
	limited, start := newLimiter(slog.NewTextHandler(&out, nil)), time.Unix(1e9, 0)
	for second := range time.Duration(61) {
		_ = limited.Handle(t.Context(), slog.NewRecord(start.Add(second*time.Second), slog.LevelWarn, "often", 0))
	}
	_ = limited.Handle(t.Context(), slog.NewRecord(start, slog.LevelWarn, "seldom", 0))
	if text := out.String(); strings.Count(text, "often") != logBurst+1 || !strings.Contains(text, "often suppressed=50") || !strings.Contains(text, "seldom") {
		t.Error(text)
	}
}
