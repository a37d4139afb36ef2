"""What the profiles that only show the pipeline say about themselves."""

SHOWCASES = ("smoke", "demo")


def disclaimer(profile: str) -> str:
    """A paragraph of Markdown, or nothing."""
    if profile not in SHOWCASES:
        return ""
    return (
        f"**This is not evidence.** Profile {profile} shows what the pipeline makes, from fits too short to judge.\n\n"
    )
