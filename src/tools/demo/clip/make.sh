#!/bin/sh
# Makes the clip that the demo embeds: 24 s of H.264 in two renditions, as DASH with 4 s segments.
# It needs ffmpeg with libx264, and the DejaVu fonts. src/tools/demo/clip/mod.rs lists the files.
set -eu
cd "$(dirname "$0")"

text="drawtext=font=DejaVu Sans Mono:fontcolor=white:x=(w-tw)/2"
clock="$text:fontsize=120:y=96:text='%{eif\:t\:d\:2}.%{eif\:mod(t*10,10)\:d}'"
part="$text:fontsize=26:y=236:text='segment %{eif\:t/4+1\:d} of 6'"
# The bar sweeps the picture once, so a stall or a jump is plain to see.
picture="[0][1]overlay=x='W*(t/24-1)':y=H-h,$clock,$part"

ffmpeg -hide_banner -loglevel error -y \
    -f lavfi -i color=0x14283c:s=640x360:r=20:d=24 \
    -f lavfi -i color=0x3fb6a8:s=640x16:r=20:d=24 \
    -filter_complex "$picture,split[high][full];[full]scale=320:180[low]" \
    -map '[high]' -map '[low]' \
    -c:v libx264 -preset veryslow -profile:v main -pix_fmt yuv420p -crf 30 \
    -maxrate:v:0 80k -bufsize:v:0 160k -maxrate:v:1 40k -bufsize:v:1 80k \
    -b:v:0 80k -b:v:1 40k -g 80 -keyint_min 80 -sc_threshold 0 -bf 0 \
    -fflags +bitexact -flags +bitexact \
    -f dash -seg_duration 4 -use_timeline 1 -adaptation_sets 'id=0,streams=v' \
    -init_seg_name "\$RepresentationID\$-init.mp4" \
    -media_seg_name "\$RepresentationID\$-\$Number\$.m4s" \
    manifest.mpd
